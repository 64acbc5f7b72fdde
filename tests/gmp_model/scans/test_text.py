import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gmp_model import InputError
from gmp_model.scans.text import read_angles, read_table

ANGLES = [-7.5, 0, 22.25, 180]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        "-7.5\n0\n22.25\n180",
        "Angle (°)\r\n-7.5\r\n\r\n0\r\n22.25\r\n180\r\n\r\n",
        "Scan 3 of 12\n\nangle\r-7,5\r0\r22,25\r180\r",
        "-7,50\n0,00\n22,25\n180,00\n",
        "-7.5, 0, 22.25, 180\n",
        "-7,5;0;22,25;180",
        "# made by the scanner\n-7.5 0 22.25 1.8e2 # all views\n",
        "sep=;\nview;angle\n1;-7,5\n2;0\n3;22,25\n4;180\n;\n",
        'view,angle,note\n1,"-7,5",first one\n2,0,ok\n3,"22,25",ok\n4,180,ok\n',
        "0,-7.5\n1,0\n2,22.25\n3,180\n",
        '"time","theta"\n"3","-7.5"\n"9","0"\n"11","22.25"\n"20","180"\n',
        "p_0.tif\t-7.5°\np_1.tif\t0°\np_2.tif\t22.25°\np_3.tif\t180°\n",
    ],
)
def test_angle_lists_as_people_save_them(tmp_path, text, encoding):
    (tmp_path / "a.csv").write_bytes(text.encode(encoding))
    np.testing.assert_array_equal(read_angles(tmp_path / "a.csv", 4).in_degrees, ANGLES)


def test_a_header_can_declare_radians(tmp_path):
    (tmp_path / "a.csv").write_text("angle_rad\n0\n3.141592653589793\n")
    np.testing.assert_allclose(read_angles(tmp_path / "a.csv").in_degrees, [0, 180])
    (tmp_path / "a.csv").write_text("Winkel in Grad\n0\n3\n")
    np.testing.assert_allclose(read_angles(tmp_path / "a.csv").in_degrees, [0, 3])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("0,0\n1,5\n2,10\n", "ambiguous"),
        ("0\n1O\n20\n", "Line 2 .* '1O'"),
        ("1O\n20\n30\n", "Line 1 .* '1O'"),
        ("3;5\n9;10\n11;15\n", "unclear which"),
        ('1,"9,000"\n2,"8,500"\n', "decimals or thousands"),
        ("view,angle\n1,n/a\n2,10.5\n", "Line 2 .* 'n/a'"),
        ("view,angle\n1,\n2,\n", "Add the angles"),
        ("0;1\n2\n", "Line 2 .* 1 values"),
        ("angle\n", "no line of numbers"),
    ],
)
def test_unclear_lists_are_refused(tmp_path, text, message):
    (tmp_path / "a.csv").write_text(text)
    with pytest.raises(InputError, match=message):
        read_angles(tmp_path / "a.csv", 3)


@pytest.mark.parametrize("failed", ["#DIV/0!", "#N/A", "n/a", "Infinity"])
@pytest.mark.parametrize("text", ["angle\n{}\n5\n10\n", "0\n{}\n10\n", "{};2;3\n4;5;6\n"])
def test_a_failed_value_is_neither_a_header_nor_a_comment(tmp_path, failed, text):
    (tmp_path / "a.csv").write_text(text.format(failed))
    with pytest.raises(InputError, match="not a number"):
        read_table(tmp_path / "a.csv")


def test_a_leading_nan_keeps_its_place(tmp_path):
    (tmp_path / "a.csv").write_text("angle\nNaN\n5\n")
    np.testing.assert_array_equal(read_angles(tmp_path / "a.csv").values, [np.nan, 5])


def test_a_table_with_semicolons_and_decimal_commas(tmp_path):
    (tmp_path / "t.csv").write_text("a;b;c\n1,5;2;-3e-1\n4;NaN;6\n")
    names, table = read_table(tmp_path / "t.csv")
    assert names == ["a", "b", "c"]
    np.testing.assert_array_equal(table, [[1.5, 2, -0.3], [4, np.nan, 6]])


@settings(derandomize=True, deadline=None, database=None, max_examples=300)
@given(st.binary(max_size=30) | st.text('0123.,;-e \t\n#"a|', max_size=30).map(str.encode))
def test_any_file_gives_angles_or_a_message(tmp_path_factory, raw):
    path = tmp_path_factory.getbasetemp() / "any.txt"
    path.write_bytes(raw)
    try:
        assert read_angles(path, 3).values.ndim == 1
    except InputError as error:
        assert "any.txt" in str(error)


@settings(derandomize=True, deadline=None, database=None, max_examples=200)
@given(
    st.lists(st.integers(-36000, 36000), min_size=3, max_size=8),
    st.sampled_from(["\n", "\r\n", " ", ";", "\t"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
)
def test_any_list_of_angles_is_read_back(tmp_path_factory, hundredths, separator, encoding):
    path, angles = tmp_path_factory.getbasetemp() / "valid.txt", np.array(hundredths) / 100
    path.write_bytes(separator.join(map(str, angles)).encode(encoding))
    np.testing.assert_array_equal(read_angles(path, len(angles)).values, angles)

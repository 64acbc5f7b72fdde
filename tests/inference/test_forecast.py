"""The time that a run has left, on a clock that the test moves."""

import pytest

from inference.runtime import progress
from inference.runtime.forecast import Forecast

SCHEDULE = {"draft": {"drafting": 60.0}} | {f"slab-{n}": {"starting": 20.0, "drawing": 80.0} for n in range(10)}


class Clock:
    now = 0.0

    def __call__(self):
        return self.now


@pytest.mark.parametrize(("slower", "drawing_slower"), [(1, 1), (4, 1), (0.3, 1), (2, 2.5)])
def test_it_is_right_from_a_tenth_on_whatever_the_pace(slower, drawing_slower):
    forecast, told = Forecast(clock := Clock()), {}
    forecast.expect(SCHEDULE)
    for step, phases in SCHEDULE.items():
        forecast.enter(step)
        for name, seconds in phases.items():
            for tenth in range(10):
                forecast.reach(name, tenth / 10)
                told[clock.now] = forecast.seconds_left()
                clock.now += seconds / 10 * slower * (drawing_slower if name == "drawing" else 1)
    ratios = [left / (clock.now - at) for at, left in told.items() if at > clock.now / 10]
    assert min(ratios) > 1 / 1.5 and max(ratios) < 1.5


def test_what_a_stopped_run_did_is_neither_waited_for_nor_taken_for_speed():
    forecast = Forecast(clock := Clock())
    forecast.expect(SCHEDULE)
    forecast.enter("draft")
    clock.now += 0.1
    forecast.enter("slab-7")
    assert forecast.seconds_left() == pytest.approx(300)


def test_the_engines_report_to_the_one_bar_and_a_log_gets_a_line_now_and_then(monkeypatch):
    clock, lines = Clock(), []
    monkeypatch.setattr(progress, "Forecast", lambda: Forecast(clock))
    with progress.whole_run(lines.append, is_shown=True), progress.progress_bar(None) as report:
        progress.expect({"fit": {"drawing": 100.0}})
        progress.enter("fit", "fitting")
        for clock.now in range(0, 100, 10):
            report("warming up" if clock.now < 50 else "drawing", clock.now / 100)
    assert lines == [f"{done} seconds have passed, and about {100 - done} seconds are left." for done in (40, 80)]

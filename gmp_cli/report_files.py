"""What `gmp report` does: it checks all that it was given, and then writes each part's page and the decisions."""

import json
import os
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote

import typer

from gmp_cli.outputs import Outputs, check_outputs, write_text
from gmp_cli.own_files import PAGE, PRINTED_PAGE, VERDICT
from gmp_cli.report_exports import Exports
from gmp_cli.report_findings import Findings, findings_of, judgement_texts
from gmp_cli.report_page import render_parts, render_report, shown_channel, stamp
from gmp_cli.report_pdf import find_browser, print_page
from gmp_model import InputError
from inference import Posterior, load
from inference.limits.binding import bound
from inference.limits.judging import overall
from inference.limits.reading import Limits
from inference.results.grid import voxel_spacing
from inference.results.measuring.features import find_features
from inference.results.region import parse_region
from inference.scan_fit.classes import checked_names


class Request(NamedTuple):
    """The command's arguments. `page` is that of the one result, or else the table of all."""

    results: list[Path]
    page: Path
    region: str | None
    names: str | None
    limits: Limits | None
    verdict: Path | None
    pdf: Path | None
    inspector: str
    exports: Exports

    @property
    def has_several(self) -> bool:
        return len(self.results) > 1

    @property
    def pages(self) -> list[Path]:
        return [result.with_suffix(".html") for result in self.results] if self.has_several else [self.page]


def write_reports(request: Request, force: bool) -> str | None:
    """Returns the decision on all parts together, if there are limits."""
    _check(request, force)
    written, parts = list(request.pages), []
    for result, page in zip(request.results, request.pages, strict=True):
        posterior, name = _opened(result, request), str(result) if request.has_several else result.name
        features = find_features(posterior)
        parts.append(findings := findings_of(posterior, name, features, request.limits))
        written += request.exports.write(posterior, features)
        write_text(page, render_report(posterior, name, request.region, features, findings, request.inspector))
        _tell(findings, request)
    if request.has_several:
        links = [quote(Path(os.path.relpath(page, request.page.parent)).as_posix()) for page in request.pages]
        write_text(request.page, render_parts(parts, links, request.inspector))
        written.append(request.page)
    decision = overall(str(part.decision) for part in parts) if request.limits else None
    if request.verdict:
        write_text(request.verdict, json.dumps(_verdict(parts, decision, request.limits), indent=1) + "\n")
        written.append(request.verdict)
    written += [print_page(request.page, request.pdf)] if request.pdf else []
    typer.echo(f"Wrote {', '.join(map(str, written))}")
    return decision


def _check(request: Request, force: bool) -> None:
    pages = [*request.pages, *[request.page] * request.has_several]
    places = [page.resolve() for page in pages]
    if twice := [page for page in pages if places.count(page.resolve()) > 1]:
        raise InputError(f"Two pages would be {twice[0]}. Give each result once, and -o a name of its own.")
    if request.has_several and (flags := request.exports.flags):
        raise InputError(f"{flags[0]} takes one result, but {len(request.results)} were given. Export each by itself.")
    outputs: Outputs = [(page, PAGE) for page in pages]
    outputs += [(path, kind) for path, kind in ((request.verdict, VERDICT), (request.pdf, PRINTED_PAGE)) if path]
    if request.pdf:
        find_browser()
    units = {}
    for result in request.results:
        posterior = _opened(result, request, lazy=True)
        units[voxel_spacing(posterior)[1]] = result
        try:
            parse_region(request.region, posterior.shape)
            if request.limits:
                bound(request.limits, posterior)
        except InputError as error:
            raise InputError(f"{error} The result is {result}.") from None
        outputs = request.exports.checked(posterior, outputs)
    if request.limits and len(units) > 1 and any(each.is_in_scans_unit for each in request.limits.limits):
        raise InputError(
            f"The results' units differ ({', '.join(f'{result} is in {unit}' for unit, result in units.items())}), "
            f'and {request.limits.source} names none. Put a line such as unit = "mm" above its first table.'
        )
    check_outputs(outputs, *request.results, *(request.limits.files if request.limits else []), force=force)


def _opened(result: Path, request: Request, lazy: bool | None = None) -> Posterior:
    posterior = shown_channel(load(result, lazy))
    if request.names is not None:
        names, count = checked_names(request.names), posterior.model.num_classes
        if len(names) != count:
            raise InputError(f"--names lists {len(names)}, but {result} has {count} classes. Name each, air first.")
        # A copy would lose the maps that are left on disk.
        posterior.attrs["class_names"] = names
    return posterior


def _tell(findings: Findings, request: Request) -> None:
    # A page shows the warnings, but an export or an exit status has no place for them.
    for sentence in findings.warnings if request.exports.flags or request.limits else []:
        typer.echo(f"Warning: {f'{findings.name}: ' * request.has_several}{sentence}", err=True)
    if findings.judgements:
        typer.echo(f"{findings.name}: {findings.decision}. {findings.caveat or ''}".rstrip())
    for each in findings.judgements:
        text = judgement_texts(each)
        interval = text["interval"] and f" ({text['interval']})"
        sentences = [f"  {each.name}: {each.decision}. It must be {text['allowed']}."]
        sentences += [] if each.value is None else [f"It is {text['value']}{interval}."]
        sentences += [] if each.probability is None else [f"The probability that it conforms is {text['probability']}."]
        typer.echo(" ".join([*sentences, *each.reasons]))


def _verdict(parts: list[Findings], decision: str | None, limits: Limits | None) -> dict[str, Any]:
    """docs/reference/limits.md describes it."""
    described = [
        {
            "result": part.name,
            "scan": part.scan,
            "decision": part.decision,
            "warnings": part.warnings,
            "caveat": part.caveat,
            "measurements": [each._asdict() for each in part.judgements],
        }
        for part in parts
    ]
    rule = {"limits": limits.source, "confidence": limits.confidence} if limits else {}
    return stamp() | rule | {"decision": decision, "parts": described}

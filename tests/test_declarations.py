"""What is declared once reaches every place that follows from it, and no other place knows it."""

import doctest
import inspect
import re

import pytest

import iqa_dask
from iqa_dask.cli.commands import parser
from iqa_dask.commands import options
from iqa_dask.options.declaration import parameters_of
from recipes.manual_tables import DOCS, updated_pages
from tests.support.commands import ROOT

PUBLIC = [name for name in iqa_dask.__all__ if name.islower()]
WITH_A_CLUSTER = (
    "export",
    "filter_rows",
    "list_findings",
    "mark",
    "quarantine",
    "repair",
    "restore",
    "review",
    "status",
    "demo",
    "fetch",
    "accept",
    "audit",
    "open_results",
    "pack",
    "score",
    "similar",
    "summarize",
    "train",
)
JOB_KEYWORDS = """scratch driver_memory match pair_by include exclude all_files columns encoding opinion_direction
    allow_missing_chunks carry open_archives resize data_range max_pixels max_bytes client scheduler slurm workers
    max_workers threads wait tls_ca_file tls_cert tls_key timeout batch_size tile_above retry_failed progress
    source_options reference_options out_options out weights"""
JUDGING = f"{JOB_KEYWORDS} reference metrics options models report fail_on poor_below min_pixels calibration"
RELEASED_KEYWORDS = {
    "score": f"source {JUDGING}",
    "audit": f"archive {JUDGING} verify keep",
    "pack": f"source {JOB_KEYWORDS} reference",
    "train": f"""kind source {JOB_KEYWORDS} seed data credit note blocks grey opinions opinion_range splits features
        search svr_cost svr_gamma svr_epsilon options""",
    "accept": "audits images all out_options scratch driver_memory",
    "summarize": "results by target to match source_options out_options scratch driver_memory",
    "evaluate": """sources opinions metrics report save_calibration opinion_range credit opinion_direction columns
        encoding logistic bootstrap splits seed source_options out_options""",
}


@pytest.mark.parametrize("name", RELEASED_KEYWORDS)
def test_a_function_takes_what_it_was_released_with_and_its_command_has_the_flags(name):
    keywords = inspect.signature(getattr(iqa_dask, name)).parameters.keys()
    assert set(RELEASED_KEYWORDS[name].split()) <= keywords
    declared = getattr(options, f"{name.title()}Options")
    without_flags = {"client", "progress", *declared.unused}
    flags = {parameter.name for parameter in parser().commands[name].params}
    assert flags - {"as_json", "dry_run", "log_format", "debug"} == keywords - without_flags


def test_every_option_is_read_somewhere():
    source = "".join(file.read_text() for file in (ROOT / "iqa_dask").rglob("*.py"))
    classes = [one for one in vars(options).values() if isinstance(one, type) and issubclass(one, options.Options)]
    names = {parameter.name for one in classes for parameter in parameters_of(one)}
    assert {name for name in names if not re.search(rf"(options|selection|rules|self)\.{name}\b", source)} == set()


def test_a_setting_without_effect_is_warned_of_and_none_means_the_default(caplog):
    with caplog.at_level("WARNING"), pytest.MonkeyPatch.context() as patch:
        patch.setattr("logging.Logger.callHandlers", lambda logger, record: caplog.handler.handle(record))
        given = options.PackOptions.from_keywords("images", out="store", resize="reference", timeout=None)
    assert (caplog.messages, given.timeout) == (["The setting resize has no effect here."], 600)


@pytest.mark.parametrize("name", PUBLIC)
def test_a_public_function_documents_every_parameter(name):
    function = getattr(iqa_dask, name)
    text = inspect.getdoc(function)
    section = text.partition("Parameters\n----------\n")[2].partition("\n\nReturns\n-------\n")[0]
    documented = {one for line in re.findall(r"^\*?(\w[\w, ]*) : ", section, re.MULTILINE) for one in line.split(", ")}
    unused = getattr(getattr(options, f"{name.partition('_')[0].title()}Options", None), "unused", ())
    assert documented == inspect.signature(function).parameters.keys() - set(unused)


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name in WITH_A_CLUSTER)) for name in PUBLIC]
)
def test_the_example_of_a_public_function_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    function = getattr(iqa_dask, name)
    # Only the function itself is given, so an example works for a reader who has imported nothing else.
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(function), {name: function}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert (failed, attempted > 0) == (0, True)


def test_the_manuals_tables_are_those_declared():
    for name, text in updated_pages().items():
        assert (DOCS / name).read_text() == text, "run: make docs"


def test_only_the_view_of_the_rows_joins_by_position():
    files = [file for file in (ROOT / "iqa_dask").rglob("*.py") if "POSITIONAL JOIN" in file.read_text()]
    assert files == [ROOT / "iqa_dask/results/rows.py"]


def test_the_architecture_page_names_files_that_exist():
    named = re.findall(r"`([a-z_]+/[\w/]*(?:\.py)?)`", (DOCS / "architecture.md").read_text())
    assert len(named) > 30
    assert [path for path in named if not (ROOT / "iqa_dask" / path).exists() and not (ROOT / path).exists()] == []

"""The review application and `list`, on an audit of a million rows."""

import hashlib
import re
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path
from urllib.request import ProxyHandler, Request, build_opener

import numpy as np
import pyarrow as pa

import iqa_dask
from benchmarks import synthetic
from benchmarks.measuring import report, timed
from iqa_dask.commands import audit as audit_command
from iqa_dask.engine.assignment import RecordDraft, records_of
from iqa_dask.job.run import Job
from iqa_dask.metrics.base import Score
from iqa_dask.results.records import journal_title, merge_key

_COMMAND = "from benchmarks import synthetic; synthetic.dask_setup(); from iqa_dask.cli import main; main()"
_WITH_ITS_PEAK = """
import sys, benchmarks.measuring, iqa_dask.cli.session
iqa_dask.cli.session.invoke(sys.argv[1:])
print(benchmarks.measuring.peak_gigabytes())
"""
_PAGES = {
    "the overview": "",
    "a search": "files?q=sea-0019+img_00009",
    "a folder": "files?folder=1812/",
    "a finding, worst first": "files?finding=poor&sort=worst",
    "a range of scores": "files?low=20&high=30&sort=best&page=100",
    "the last page": "files?page=99999",
    "a middle page by score": "files?sort=worst&page=8000",
    "an expression": "files?where=corner%3E50+and+aspect%3E1",
    "a file": f"file?name={synthetic.name_of(77_777)}",
    "groups": "groups?of=copies&page=100",
    "a group": "group?of=copies&number=2000",
    "the histogram": "scores",
}


def _score_at_once(job, rows, rereads=None, should_stop=None):
    """Write the records that workers would, of which every twentieth is of a copy."""
    assignment = job._assignment()
    pending = job.database.create_table_as(
        "pending", f"FROM {rows.select('files', 'state', 'image', 'is_done')} WHERE NOT is_done"
    )
    draft = RecordDraft(assignment, {"key": bytes(16)})
    draft.set_decoded((2, 4), (), ())
    draft.set_score(job.metrics[0], Score(0.0))
    for column in job.computed:
        draft.set_computed(column, "" if column.type == pa.large_string() else b"")
    for piece in pending.slices():
        numbers = np.array([int(name[-14:-4]) for name in piece["image"].to_pylist()])
        contents = numbers - (numbers % 20 == 19)
        records = records_of([draft]).take(np.zeros(len(piece), int))
        columns = {
            "key": merge_key(piece)["key"],
            "sha256": [hashlib.sha256(synthetic.content_of(int(one))).digest() for one in contents],
            journal_title(job.metrics[0].outputs[0]): contents * 7919 % 10007 / 100,
        }
        for title, values in columns.items():
            field = records.field(title)
            records = records.set_column(records.column_names.index(title), field, pa.array(values, field.type))
        job._ledger.write(records)
    return True


def _peak_of(process):
    return int(re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{process.pid}/status").read_text())[1]) * 1024 / 1e9


def a_million_rows():
    synthetic.dask_setup()
    Job._score = _score_at_once
    audit_command.update_thumbnails = lambda job, report: job.folder.thumbnails
    with tempfile.TemporaryDirectory() as scratch:
        iqa_dask.audit("synthetic://archive", out=scratch, source_options={"count": 1_000_000})
        words = [sys.executable, "-c", _COMMAND, "review", scratch, "--no-browser"]
        with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as server:
            urls = []
            report("Review of a million rows: seconds to start", timed(lambda: urls.append(server.stdout.readline())))

            def get(address, data=None):
                build_opener(ProxyHandler({})).open(Request(urls[0].strip() + address, data)).read()

            try:
                for title, address in _PAGES.items():
                    report(f"  {title}, the first time", timed(partial(get, address)), at_most=1, unit=" s")
                decision = b'{"decisions": {"%s": "reject"}}' % synthetic.name_of(18).encode()
                report("  a decision", timed(partial(get, "decisions", decision)), at_most=1, unit=" s")
                report("  the server's peak memory", _peak_of(server), at_most=1.5, unit=" GB")
            finally:
                server.terminate()
        lines = subprocess.check_output(
            [sys.executable, "-c", _WITH_ITS_PEAK, "list", scratch, "--finding", "new,poor"]
        )
        report("list of those rows: peak memory", float(lines.splitlines()[-1]), at_most=1.5, unit=" GB")

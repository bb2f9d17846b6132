"""Input that would hang or fill memory is refused in a sentence, by a process whose memory and time are capped."""

import io
import json
import os
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import iqa_dask
from tests.support.pictures import crop, save

# The caps are set once the libraries are loaded, and leave less room than any of these inputs would take.
CAPPED = """
import json, resource, sys, psutil, openpyxl, scipy.io
import iqa_dask.commands.score, iqa_dask.cli.job_file
from iqa_dask.cli.session import invoke
invoke(["score", "list.csv", "--out", "out", "--dry-run"])
used = psutil.Process()
resource.setrlimit(resource.RLIMIT_DATA, (used.memory_info().data + 300_000_000, -1))
for name, arguments in json.loads(sys.argv[1]).items():
    resource.setrlimit(resource.RLIMIT_CPU, (int(sum(used.cpu_times()[:2])) + 20, -1))
    print("CASE", name, file=sys.stderr)
    print("EXIT", invoke(arguments), file=sys.stderr)
"""


def workbook(*cells):
    book = openpyxl.Workbook()
    for row, column, value in [(1, 1, "image"), (2, 1, "a.png"), *cells]:
        book.active.cell(row, column, value)
    book.save(out := io.BytesIO())
    return out.getvalue()


def inflated(archive, member):
    with (
        zipfile.ZipFile(out := io.BytesIO(archive), "a", zipfile.ZIP_DEFLATED) as zipped,
        zipped.open(member, "w") as file,
    ):
        for _ in range(40):
            file.write(b" " * 10_000_000)
    return out.getvalue()


def one_line(path):
    with path.open("wb") as file:
        for _ in range(50):
            file.write(b"a.png,b.png," * 833_333)


def model_of_a_vast_array():
    np.lib.format.write_array_header_1_0(
        out := io.BytesIO(), {"descr": "<f8", "fortran_order": False, "shape": (10**11,)}
    )
    return out.getvalue()


def parquet_of_one_name(path):
    with pq.ParquetWriter(path, pa.schema({"image": pa.string()}), compression="zstd") as writer:
        for _ in range(20):
            writer.write_table(pa.table({"image": pa.repeat("a.png", 1_000_000)}))


def manifest(name):
    return ["score", name, "--out", "out"]


def with_model(name):
    return ["compare", "a.png", "a.png", "--model", f"sff={name}"]


SHIPPED = os.path.dirname(iqa_dask.__file__) + "/models/sff.npz"  # noqa: PTH120
CASES = {
    "line.csv": (one_line, manifest, "longer than the limit of 1.0 MB"),
    "record.jsonl": (lambda: b'{"image": "' + b"a" * 5_000_000 + b'"}', manifest, "limit of 1.0 MB"),
    "cell.csv": (lambda: b"image\n" + b"a" * 200_000, manifest, "cell over the limit"),
    "wide.csv": (lambda: b"image" + b"," * 4000 + b"x\n" + b"a.png\n" * 500_000, manifest, "empty cells"),
    "keys.jsonl": (
        lambda: b"".join(b'{"image": "a.png", "k%d": 1}\n' % n for n in range(50_000)),
        manifest,
        "5,000 columns",
    ),
    "rows.parquet": (parquet_of_one_name, manifest, "would expand"),
    "bomb.xlsx": (lambda: inflated(workbook(), "xl/extra.xml"), manifest, "would expand"),
    "far_title.xlsx": (lambda: workbook((1, 16384, "x"), (900_000, 1, "a.png")), manifest, "5,000 columns"),
    "far_corner.xlsx": (lambda: workbook((1 << 20, 16384, "x")), manifest, "5,000 columns"),
    "bomb.npz": (lambda: inflated(open(SHIPPED, "rb").read(), "extra.npy"), with_model, "would expand"),  # noqa: PTH123, SIM115
    "vast.npy": (model_of_a_vast_array, with_model, "damaged"),
    "deep.jsonl": (lambda: b'{"image": ' + b"[" * 400_000 + b"]" * 400_000 + b"}", manifest, "limit of 64 levels"),
    "lists.json": (lambda: b"[" * 5_000_000, manifest, "nested"),
    "deep.toml": (lambda: b"a = " + b"[" * 400_000 + b"]" * 400_000, lambda name: ["run", name], "limit of 64 levels"),
    "dotted.toml": (lambda: b"a." * 400_000 + b"a = 1", lambda name: ["run", name], "limit of 64 levels"),
    "large.toml": (lambda: b"#" * 2_000_000, lambda name: ["run", name], "limit of 1.0 MB"),
    "a" * 60 + ".png": (
        lambda: b"",
        lambda name: [*manifest(name), "--reference", ".", "--match", "^((a|aa)+)+b"],
        "backtracks",
    ),
}


@pytest.mark.slow
def test_each_is_refused_quickly_and_in_little_memory(tmp_path):
    save(tmp_path / "a.png", crop(0, 32, 32))
    (tmp_path / "list.csv").write_text("image\na.png\n")
    for name, (write, _, _) in CASES.items():
        if write.__code__.co_argcount:
            write(tmp_path / name)
        else:
            (tmp_path / name).write_bytes(write())
    commands = json.dumps({name: command(name) for name, (_, command, _) in CASES.items()})
    done = subprocess.run(
        [sys.executable, "-c", CAPPED, commands], cwd=tmp_path, capture_output=True, text=True, check=False
    )
    (tmp_path / "line.csv").unlink()
    assert done.returncode == 0, done.stderr
    for told, (name, (_, _, words)) in zip(done.stderr.split("CASE ")[1:], CASES.items(), strict=True):
        assert words in told, name
        assert told.endswith("EXIT 2\n"), told


def test_what_users_really_bring_is_within_the_limits(tmp_path, cli):
    save(tmp_path / "a.png", crop(0, 32, 32))
    (tmp_path / "list.json").write_text(json.dumps([{"image": "a.png", "tags": [["x" * 200]]}] * 12_000))
    (tmp_path / "list.xlsx").write_bytes(workbook((1, 900, "remark"), (5000, 1, "a.png")))
    for name, count in (("list.json", 12_000), ("list.xlsx", 2)):
        assert cli(*manifest(name), "--dry-run", "--json").json["images"] == count


@pytest.mark.slow
def test_a_manifest_with_a_thousand_columns_is_carried_in_little_memory(tmp_path, cli):
    save(tmp_path / "a.png", crop(0, 32, 32))
    numbers = [str(number) for number in range(1000)]
    (tmp_path / "list.csv").write_text(f"image,c{',c'.join(numbers)}\na.png,{','.join(numbers)}\n")
    cli("score", "list.csv", "--metrics", "free_energy", "--out", "out", "--driver-memory", "100MB")
    assert iqa_dask.open_results("out").c999.item() == 999


def test_a_folder_too_deep_to_read_is_a_row(tmp_path, cli):
    save(tmp_path / "in/a.png", crop(0, 32, 32))
    here = os.open(tmp_path / "in", os.O_RDONLY)
    for _ in range(2200):
        os.mkdir("d", dir_fd=here)
        here, above = os.open("d", os.O_RDONLY, dir_fd=here), here
        os.close(above)
    os.close(here)
    try:
        summary = cli("score", "in", "--metrics", "free_energy", "--out", "out", "--json").json
    finally:
        subprocess.run(["rm", "-r", tmp_path / "in"], check=True)  # too deep for shutil
    assert summary["counts"] == {"ok": 1, "missing": 1}
    assert "longer than the system allows" in summary["reasons"][0]["reason"]

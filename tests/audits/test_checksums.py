"""Lists of checksums: those of coreutils are read, and coreutils reads ours."""

import hashlib
import os
import shutil
import subprocess
from pathlib import Path

import pytest

from tests.audits.archives import rot, write, write_other
from tests.support.commands import require

AWKWARD = [
    "back\\slash",
    "line\nbreak",
    "return\r",
    " spaces ",
    "*star",
    "a (1) = b",
    os.fsdecode(b"caf\xe9"),
    "é",
    "#",
]


@pytest.fixture
def filled(archive):
    for seed, name in enumerate(AWKWARD):
        write(archive / f"{name}.bmp", seed)
        write_other(archive / name, seed)
    write(archive / "sub/a.bmp", 20), write_other(archive / "sub/film.mov", 21), write_other(archive / "-", 22)
    return archive


def coreutils(program, folder, *flags):
    names = [f"./{file.relative_to(folder)}" for file in folder.rglob("*") if file.is_file()]
    return subprocess.run([require(program), *flags, *names], cwd=folder, check=True, capture_output=True).stdout


@pytest.mark.parametrize(
    ("command", "saved"),
    [
        ("md5sum", bytes),
        pytest.param("sha1sum -b", lambda data: data.replace(b"\n", b"\r\n"), marks=pytest.mark.slow),
        ("sha256sum --tag", lambda data: b"\xef\xbb\xbf# made by hand\n\n" + data),
        pytest.param("sha512sum", lambda data: data.rstrip(b"\n"), marks=pytest.mark.slow),
    ],
)
@pytest.mark.slow
def test_rot_before_the_first_audit_and_an_absent_file(command, saved, filled, night):
    program, *flags = command.split()
    Path("sums").write_bytes(saved(coreutils(program, filled, *flags)))
    good = {name: rot(filled / name) for name in ("sub/a.bmp", "sub/film.mov")}
    (filled / "é").rename("aside")
    expected = {"corrupted": sorted(good), "missing": ["é"]}
    assert night("--checksums", "sums") == night("--checksums", "sums") == expected
    assert f"the checksum in {Path('sums').absolute()}" in night.found["corrupted"]["sub/a.bmp"]["detail"]
    assert night() == {"corrupted": sorted(good)}

    for name, content in good.items():
        (filled / name).write_bytes(content)
    Path("aside").rename(filled / "é")
    assert night("--checksums", "sums") == {"restored": sorted(good), "new": ["é"]}


@pytest.mark.slow
def test_a_list_from_windows_beside_the_files_that_it_names(archive, night):
    files = [write(archive / "2020/Été/A.bmp", 0), write(archive / "2020/b.bmp", 1)]
    digests = [hashlib.md5(file.read_bytes()).hexdigest().upper() for file in files]
    text = f"{digests[0]} *été\\a.bmp\r\n{digests[1]} *b.bmp\r\n{'0' * 32} *sums.md5\r\n"
    rot(files[0])
    for encoding in ("cp1252", "utf-16"):
        (archive / "2020/sums.md5").write_bytes(text.encode(encoding))
        assert night("--checksums", archive / "2020/sums.md5") == {"corrupted": ["2020/Été/A.bmp"]}


@pytest.mark.slow
def test_accepted_content_is_the_good_one_against_its_manifest(archive, night, cli):
    file = write(archive / "a.bmp", 0)
    Path("sums").write_bytes(coreutils("sha256sum", archive))
    write(file, 1)
    night("--checksums", "sums")
    cli("accept", "audits", "a.bmp")
    assert night("--checksums", "sums") == {}
    accepted = rot(file)
    assert night("--checksums", "sums")["corrupted"] == ["a.bmp"]
    file.write_bytes(accepted)
    assert night("--checksums", "sums") == {"restored": ["a.bmp"]}


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("{}  ../secret", "outside the archive"),
        ("{}  sub/../../secret", "outside the archive"),
        ("{}  ..\\secret", "outside the archive"),
        ("{}  /etc/passwd", "outside the archive"),
        ("{}0  a.bmp", "Line 1"),
        ("WHIRL (a.bmp) = {}", "Line 1"),
        ("", "lists no checksum"),
    ],
)
def test_a_list_that_cannot_be_believed_is_refused_before_any_work(line, message, archive, cli):
    write(archive / "a.bmp", 0)
    Path("sums").write_text(line.format("0" * 32))
    assert message in cli.refusal("audit", archive, "--out", "audits", "--checksums", "sums")
    assert not Path("audits").exists()


@pytest.mark.slow
def test_sha256sum_checks_our_export_which_has_the_last_good_hashes(filled, night, cli, tmp_path):
    def check(folder):
        command = [require("sha256sum"), "--strict", "-c", tmp_path / "good.sha256"]
        verdicts = subprocess.run(command, cwd=folder, capture_output=True).stdout.split(b"\n")
        return sum(line.endswith(b": OK") for line in verdicts), [line for line in verdicts if b"FAILED" in line]

    night("--other-files")
    shutil.copytree(filled, tmp_path / "backup")
    rot(filled / "sub/a.bmp")
    night("--other-files")
    cli("export", "audits", "--to", "good.sha256")
    assert (check(tmp_path / "backup"), check(filled)) == ((21, []), (20, [b"sub/a.bmp: FAILED"]))
    assert night("--checksums", "good.sha256") == {"corrupted": ["sub/a.bmp"]}

    cli("score", filled, "--metrics", "free_energy", "--out", "scores")
    cli("export", "scores", "--to", "good.sha256", "--where", "image!=sub/a.bmp")
    assert check(filled) == (9, [])


@pytest.mark.slow
def test_a_file_whose_good_hash_is_unknown_is_not_exported_as_good(archive, night, cli):
    write(archive / "a.bmp", 0), write(archive / "b.bmp", 1)
    Path("sums").write_bytes(coreutils("md5sum", archive))
    rot(archive / "a.bmp")
    night("--checksums", "sums")
    assert "1 file is left out" in cli("export", "audits", "--to", "good.sha256").err
    assert Path("good.sha256").read_text().split()[1::2] == ["b.bmp"]

"""The examples of the README and the manual run, in order, and their links lead somewhere."""

import re
import shlex

import pytest

from tests.support import s3
from tests.support.commands import ROOT
from tests.support.pictures import crop, save, scaled, write_rated
from tests.support.shards import write_tar

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]


def examples(page):
    return re.findall(r"^```(sh|python|toml)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def readers_files(tmp_path, bucket, monkeypatch):
    for number, name in enumerate(("cat", "dog", "bird")):
        save(tmp_path / f"masters/{name}.png", pixels := crop(number))
        save(tmp_path / f"renditions/{name}_small.jpg", scaled(pixels, 96, 88))
        for folder in ("copies", "pictures", "archive"):
            save(tmp_path / f"{folder}/{name}.jpg", pixels, quality=50)
    for number in range(2):
        write_tar(
            tmp_path / f"shards/{number:03}.tar",
            [{"__key__": "a", "png": crop(number), "json": {"url": "u"}, "txt": "t"}],
        )
    bucket.upload(tmp_path)
    write_rated(tmp_path).rename(tmp_path / "ratings.csv")
    monkeypatch.setenv("BUCKET", bucket.path)


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.stem, marks=[pytest.mark.slow] * (page.stem != "README"))
        for page in filter(examples, PAGES)
        if page.parent.name != "guides"  # test_guides.py runs those
    ],
)
def test_examples(page, readers_files, bucket, cli, tmp_path, request):
    if "piq:" in page.read_text():
        request.getfixturevalue("torch")
    names = {}
    for language, written in examples(page):
        text = written.replace(f"s3://{s3.BUCKET}/", bucket / "").replace("tcp://127.0.0.1:8786", cli.scheduler())
        if language == "python":
            exec(text, names)
        elif language == "toml":
            (tmp_path / "job.toml").write_text(text)
        else:
            for program, *words in (shlex.split(line, comments=True) for line in text.splitlines()):
                if program == "make":
                    assert f"\n{words[0]}:" in (ROOT / "Makefile").read_text()
                else:
                    assert program == "iqa-dask"
                    cli(*words)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links(page):
    assert page.name == "README.md" or f"({page.relative_to(ROOT)})" in PAGES[0].read_text()
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / (path or page.name)
        assert target.exists(), path
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles]

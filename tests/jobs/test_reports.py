"""The pages, in headless Chromium."""

import base64
import io
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from PIL import Image
from playwright.sync_api import sync_playwright

import iqa_dask
from benchmarks.inputs import photograph
from tests.support.commands import require
from tests.support.pictures import blurred, crop, pairing, save, write_rated

HOSTILE = "<img src=x onerror=alert(1)>&\"'.jpg"


@pytest.fixture
def visit():
    """Opens a page at a phone's width, and checks that it needs nothing else and fits."""
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=require("chromium"), args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )

        def visit(file):
            page, problems = browser.new_page(viewport={"width": 375, "height": 700}, offline=True), []
            for event in ("pageerror", "console", "dialog"):
                page.on(event, lambda what: problems.append(str(what)))
            page.on("request", lambda request: request.url == file.as_uri() or problems.append(request.url))
            page.goto(file.as_uri())
            assert problems == []
            assert page.evaluate(
                "[...document.images].filter(image => image.src).every(image => image.naturalWidth > 0)"
            )
            assert page.evaluate("document.documentElement.scrollWidth") <= 375
            assert page.locator(".scroll").evaluate_all("all => all.every(one => one.scrollWidth <= one.clientWidth)")
            return page

        yield visit
        browser.close()


@pytest.mark.slow
def test_the_audit_page(tmp_path, client, request):
    archive, (exif := Image.Exif())[271] = tmp_path / "archive", "SecretCam"
    save(archive / "2019/good.jpg", crop(0, 400, 400), exif=exif)
    save(archive / f"2019/{'long' * 50}.jpg", crop(3, 400, 400))
    iqa_dask.audit(archive, out=tmp_path / "audits", client=client)
    save(archive / "2020" / HOSTILE, blurred(crop(0, 400, 400), 5), exif=exif)
    (archive / "2020/cut.jpg").write_bytes((archive / "2019/good.jpg").read_bytes()[:5000])
    (archive / "2020/twin.jpg").write_bytes((archive / "2019/good.jpg").read_bytes())
    iqa_dask.audit(archive, out=tmp_path / "audits", client=client)

    page = request.getfixturevalue("visit")(tmp_path / "audits/latest/report.html")
    assert page.locator("#attention li").first.inner_text() == "1 file is damaged, new since the last audit."
    sections = page.locator("section").evaluate_all("all => all.map(one => one.id)")
    assert sections == ["changes", "damaged", "worst", "distribution", "folders", "duplicates", "trend"]
    assert all(words in page.locator("#worst figure").first.inner_text() for words in (HOSTILE, "blurred"))
    for source in page.locator("figure img").evaluate_all("all => all.map(one => one.src)"):
        assert not Image.open(io.BytesIO(base64.b64decode(source.partition(",")[2]))).getexif()

    assert page.locator("#folders tbody .name").all_inner_texts() == ["2020", "2019"]
    page.locator("#folders th", has_text="Images").click()
    assert page.locator("#folders tbody .name").all_inner_texts() == ["2019", "2020"]
    page.select_option("#order", "name")
    assert "good.jpg" in page.locator("#worst figure").first.inner_text()
    page.fill("#filter", "BLURRED")
    assert (page.locator("#worst figure:visible").count(), page.locator("#damaged tbody tr:visible").count()) == (1, 0)


@pytest.mark.slow
def test_the_page_is_a_summary_that_leads_on(tmp_path, client, visit):
    archive = tmp_path / "my archive"
    save(archive / "cat.png", crop(2, 280, 400))
    save(archive / "mail/cat.jpg", crop(2, 280, 400), quality=60)
    save(archive / HOSTILE, blurred(crop(0, 400, 400), 5))
    with ThreadPoolExecutor(1) as pool:  # the browser holds this thread's event loop
        for threshold in (40, 45):
            pool.submit(iqa_dask.audit, archive, out=tmp_path / "audits", poor_below=threshold, client=client).result()
    page = visit(tmp_path / "audits/latest/report.html")
    keeper, copy = page.locator("#duplicates figure").all()
    assert (keeper.inner_text()[:4], page.locator("[type=checkbox]").count()) == ("Keep", 0)
    assert copy.locator("a").get_attribute("href") == (archive / "mail/cat.jpg").as_uri()

    page.locator("#worst figure").first.focus()
    page.keyboard.press("Enter")
    assert page.locator("#viewer img").evaluate("image => image.naturalWidth") == 400
    page.keyboard.press("Escape")
    assert page.locator("#viewer").is_hidden()
    assert page.inner_text("#review code") == f"iqa-dask review {tmp_path / 'audits'}"
    assert "the threshold for poor went from 40 to 45" in page.inner_text("#trend")
    targets = page.locator(".tiles a[href]").evaluate_all("all => all.map(one => document.querySelector(one.hash).id)")
    assert targets == ["distribution", "worst", "duplicates"]


@pytest.mark.slow
def test_the_pages_of_pairs_and_of_an_evaluation(pairs, cli, request):
    cli("score", *pairing(pairs), "--out", "out", "--report", "pairs.html")
    cli("score", write_rated(pairs / "rated"), "--metrics", "psnr,gmsd", "--out", "rated-out")
    cli("evaluate", "rated-out", "--report", "evaluation.html", "--bootstrap", 20, "--splits", 20)
    visit = request.getfixturevalue("visit")
    page = visit(pairs / "pairs.html")
    worst, shown = page.locator("#worst figure").first, page.locator("#worst .flip").first.locator("img:visible")
    assert worst.locator(".parts > div").all_inner_texts() == ["master", "copy", "map"]
    assert all(words in worst.inner_text() for words in ("_q20", "compression"))
    assert shown.evaluate("image => [image.alt, image.width, image.naturalWidth]") == ["copy at 1:1", 192, 192]
    worst.locator(".flip").press("Space")
    assert shown.get_attribute("alt") == "master at 1:1"
    assert page.locator("#settings circle title").all_text_contents() == ["*_q20.jpg", "*_q80.jpg"]
    page = visit(pairs / "evaluation.html")
    assert (page.locator("img").count(), "F-test" in page.inner_text("main")) == (2, True)


@pytest.mark.slow
def test_a_pair_is_shown_where_it_is_worst_by_the_metric_that_found_it(tmp_path, client):
    master = photograph(1500, 1100)
    copy = master.copy()
    copy[800:900, 1200:1300] = 128
    save(tmp_path / "masters/a.png", master)
    save(tmp_path / "copies/a.png", copy)
    save(tmp_path / "masters/b.png", crop(0))
    save(tmp_path / "copies/b.png", crop(0)[..., ::-1])  # which ssim, seeing only grey, barely minds
    job = {"reference": tmp_path / "masters", "report": tmp_path / "page.html", "client": client}
    iqa_dask.score(tmp_path / "copies", metrics="ssim,psnr", **job)
    first, second = (tmp_path / "page.html").read_text().split("<figure")[1:]
    assert "b.png" in first
    assert ">psnr</b>" in first
    sources = re.findall('at 1:1" src="data:image/webp;base64,([^"]*)', second)
    of_copy, of_master = (np.asarray(Image.open(io.BytesIO(base64.b64decode(source)))) for source in sources)
    assert (of_copy != of_master).sum() == (copy != master).sum()


@pytest.mark.slow
def test_a_page_stays_small_whatever_the_archive(tmp_path, client):
    random = np.random.RandomState(0)
    for number in range(50):
        save(tmp_path / f"archive/{number}.bmp", random.randint(2, size=(384, 384, 3)).astype(np.uint8) * 255)
    rows = [f"{number}.bmp" for number in range(50)] + [
        f"{'&' * 200}/{'&' * 200}/{number}.jpg" for number in range(5000)
    ]
    (tmp_path / "archive/list.txt").write_text("\n".join(rows))
    iqa_dask.audit(tmp_path / "archive/list.txt", out=tmp_path / "audits", client=client)
    page = (tmp_path / "audits/latest/report.html").read_text()
    assert (len(page.encode()) < 5e6, len(re.findall('<img alt="photo', page)), "400 of 5,000 are shown" in page) == (
        True,
        48,
        True,
    )

"""The review application, over HTTP and in headless Chromium."""

import io
import re
from concurrent.futures import ThreadPoolExecutor
from urllib.error import HTTPError
from urllib.request import ProxyHandler, Request, build_opener

import pytest
from axe_playwright_python.sync_playwright import Axe
from PIL import Image
from playwright.sync_api import expect, sync_playwright

import iqa_dask
from tests.support.commands import require
from tests.support.pictures import blurred, crop, encoded, save
from tests.support.shards import write_members

HOSTILE = "<img src=x onerror=alert(1)>&\"'.jpg"


def get(url, data=None, **headers):
    try:
        with build_opener(ProxyHandler({})).open(Request(url, data, headers)) as response:
            return response.status, response.read()
    except HTTPError as error:
        return error.code, error.read()


@pytest.fixture
def audits(tmp_path, client):
    archive = tmp_path / "archive"
    for name in ("2019/cat.png", "backup/cat.png"):
        save(archive / name, crop(2, 280, 400))
    save(archive / "mail/cat.jpg", crop(2, 280, 400), quality=60)
    for name in ("2020/dog.png", "backup/dog.png"):
        save(archive / name, crop(1, 300, 400))
    save(archive / HOSTILE, blurred(crop(0, 400, 400), 5))
    (archive / "cut.png").write_bytes((archive / "2019/cat.png").read_bytes()[:5000])
    iqa_dask.audit(archive, out=tmp_path / "audits", client=client)
    return tmp_path / "audits"


@pytest.fixture
def url(audits):
    with iqa_dask.review(audits, no_browser=True) as server:
        yield server.url


@pytest.fixture
def visit(url):
    """Opens a page, and at the end checks that nothing went wrong in it and nothing came from elsewhere."""
    problems = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=require("chromium"), args=["--no-proxy-server"])

        def visit(**settings):
            page = browser.new_page(**settings)
            for event in ("pageerror", "dialog"):
                page.on(event, lambda what: problems.append(str(what)))
            page.on("request", lambda request: request.url.startswith(url) or problems.append(request.url))
            page.goto(url)
            return page

        yield visit
        browser.close()
    assert problems == []


def listed(audits, finding):
    with ThreadPoolExecutor(1) as pool:  # the browser holds this thread's event loop
        return [path.partition("/archive/")[2] for path in pool.submit(iqa_dask.list, audits, finding=finding).result()]


def test_only_its_owner_gets_in_and_only_named_files_get_out(url, audits):
    root = url.rstrip("/").rpartition("/")[0]
    assert get(url)[0] == 200
    assert [get(f"{root}/{path}")[0] for path in ("", "files", "wrong/files")] == [403] * 3
    assert get(url, Host="example.test")[0] == 403
    decision = b'{"decisions": {"2019/cat.png": "reject"}}'
    assert get(f"{url}decisions", decision, Origin="http://example.test")[0] == 403
    assert get(f"{url}decisions", b'{"decisions": {"../secret": "reject"}}')[0] == 400
    assert [get(url + path)[0] for path in ("file?name=../audits/iqa-dask.json", "picture/99/image/full")] == [404] * 2
    assert listed(audits, "rejected") == []
    assert b"<img src=x" not in get(f"{url}files")[1]
    assert b"at character 1" in get(f"{url}files?where=read_csv(1)>0")[1]


def test_members_of_shards_and_pairs_have_pictures_and_damage_has_a_reason(tmp_path, client):
    whole = encoded(crop(0, 200, 300), "PNG")
    members = {
        "a.ref.png": whole,
        "a.jpg": encoded(crop(0, 200, 300), "JPEG"),
        "b.ref.png": whole,
        "b.jpg": whole[:999],
    }
    shard, columns = write_members(tmp_path / "0.tar", members.items()), {"image": "jpg", "reference": "ref.png"}
    iqa_dask.score(shard, metrics="psnr", columns=columns, out=tmp_path / "out", client=client)
    with iqa_dask.review(tmp_path / "out", no_browser=True) as server:
        for side in ("image", "reference", "map"):
            assert Image.open(io.BytesIO(get(f"{server.url}picture/0/{side}/screen")[1])).size == (300, 200)
        assert b"damaged" in get(f"{server.url}picture/1/image/small")[1]
        assert [get(server.url + page)[0] for page in ("", "files", "scores", "file?name=0.tar::a.jpg")] == [200] * 4


@pytest.mark.slow
def test_by_mouse(visit, audits):
    page = visit()

    def follow(name, exact=False):
        with page.expect_navigation():  # which waits for the script, without which a click does nothing
            page.get_by_role("link", name=name, exact=exact).click()

    follow("Files", exact=True)
    follow("backup/")
    expect(page.locator("#live .card")).to_have_count(2)
    page.go_back()
    page.fill("[name=q]", "CAT")
    with page.expect_navigation():
        page.get_by_role("button", name="Show").click()
    page.reload()
    expect(page.locator("#live .card")).to_have_count(3)
    page.locator("#live .open").first.click()
    expect(page.get_by_text("alike").first).to_be_visible()
    follow("Compare with its copies")
    expect(page.get_by_role("row", name="Format")).to_contain_text("JPEG")

    page.get_by_role("button", name="1:1").click()
    page.get_by_role("button", name="Zoom in").click()
    page.locator(".pane").first.hover()
    page.mouse.down()
    page.mouse.move(5, 300)
    page.mouse.up()
    places = page.locator(".pane img").evaluate_all("all => all.map(one => [one.style.width, one.style.left])")
    assert (places, places[0][0]) == ([places[0]] * 3, "600px")

    for number in range(3):
        page.get_by_role("button", name="Reject x").nth(number).click()
        expect(page.locator(".badge.rejected")).to_have_count(min(number + 1, 2))
    page.get_by_role("button", name="Cancel").click()
    assert listed(audits, "rejected") == ["2019/cat.png", "backup/cat.png"]
    assert "mail/cat.jpg" not in listed(audits, "duplicate,near_duplicate")
    follow("Overview")
    expect(page.locator(".command").first).to_contain_text("--finding rejected,duplicate")

    follow("Scores")
    page.locator(".histogram").click()
    expect(page).to_have_url(re.compile("at="))
    where = re.search("--where '(.*)'", page.inner_text(".command code"))[1]
    with ThreadPoolExecutor(1) as pool:
        passing = pool.submit(iqa_dask.export, audits, where=where).result()
    expect(page.locator("p.grow b")).to_have_text(f"{len(passing)} pass")


@pytest.mark.slow
def test_by_keyboard_alone(visit, audits):
    page = visit()

    def follow(text):
        while page.evaluate("document.activeElement.textContent") != text:
            page.keyboard.press("Tab")
        with page.expect_navigation():
            page.keyboard.press("Enter")

    follow("Copies")
    follow("Go through them")
    page.keyboard.press("2")
    with page.expect_navigation():
        page.keyboard.press("n")
    page.keyboard.press("2")
    expect(page.locator(".head")).to_contain_text("backup/dog.png")
    assert listed(audits, "duplicate") == ["2019/cat.png", "2020/dog.png"]
    page.keyboard.press("u")
    expect(page.locator(".head")).to_contain_text("2020/dog.png")

    page.keyboard.press("/")
    page.keyboard.type("onerror")
    with page.expect_navigation():
        page.keyboard.press("Enter")
    for key in ("ArrowRight", "k"):
        page.keyboard.press(key)
    expect(page.locator("#toast")).to_contain_text(f"Kept {HOSTILE}")
    assert listed(audits, "poor") == []


@pytest.mark.slow
@pytest.mark.parametrize(("width", "scheme"), [(1280, "light"), (1280, "dark"), (375, "light"), (375, "dark")])
def test_every_page_fits_and_is_accessible(visit, url, width, scheme):
    page = visit(viewport={"width": width, "height": 800}, color_scheme=scheme)
    for address in ("", "files", "file?name=2019/cat.png", "groups?of=copies", "group?of=copies&number=1", "scores"):
        page.goto(url + address)
        expect(page.get_by_text("Loading…")).to_have_count(0)
        violations = Axe().run(page).response["violations"]
        assert [one["id"] for one in violations if one["impact"] in ("serious", "critical")] == [], address
        assert page.evaluate("document.documentElement.scrollWidth") <= width, address

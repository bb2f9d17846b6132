"""Pages as Chromium draws them, and documents as a scanner then leaves them."""

import base64
import os
import shutil
from random import Random

import numpy as np
from PIL import Image, ImageFilter
from playwright.sync_api import sync_playwright
from scipy.ndimage import zoom

from recipes.photo_head.faults import as_bytes, recompressed
from recipes.photo_head.pages import Page

COUNTS = {"screenshot": 360, "document": 240, "graphic": 240}


def render_pages(folder, photographs):
    """Writes those of KIND-NUMBER.jpg that `folder` lacks. Screens and pages show some of the `photographs`."""
    wanted = [(kind, folder / f"{kind}-{number}.jpg") for kind, count in COUNTS.items() for number in range(count)]
    if not (lacking := [(kind, file) for kind, file in wanted if not file.exists()]):
        return wanted
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=os.environ.get("CHROMIUM") or shutil.which("chromium"))
        tab = browser.new_page(offline=True)
        for kind, file in lacking:
            random = Random(file.name)
            shown = [_as_url(photograph) for photograph in random.sample(photographs, 4)]
            (width, height), body = getattr(Page(random, shown), kind)()
            tab.set_viewport_size({"width": width, "height": height})
            tab.set_content(f"<!doctype html><body style='margin:0;overflow:hidden'>{body}")
            tab.screenshot(path=file, quality=97)
    return wanted


def scanned(pixels, random):
    """Askew, soft, on tinted and unevenly lit paper; sometimes in two tones, and with the scanner's lid around it."""
    lid = (int(random.choice([255, 255, 255, 200, 30])),) * 3
    page = Image.fromarray(pixels).rotate(random.normal(0, 1.2), Image.Resampling.BILINEAR, True, fillcolor=lid)
    levels = np.asarray(page.filter(ImageFilter.GaussianBlur(random.uniform(0, 0.9))), np.float32)
    specks = random.normal(0, random.uniform(0, 12), (*levels.shape[:2], 1))
    if random.random() < 0.3:
        is_paper = levels.mean(axis=2, keepdims=True) + 2.2 * specks > random.uniform(140, 200)
        return as_bytes(is_paper * (255, 255, 255))
    tint = random.uniform(0.72, 1.03) * (1 - random.choice([0, 0, 0.4, 1]) * np.array([0, 0.07, 0.24]))
    lighting = zoom(random.normal(1, random.uniform(0, 0.06), (4, 4)), np.divide(levels.shape[:2], 4), order=1)
    ink = random.uniform(0, 70)
    faded = ink + levels * (1 - ink / 255)
    return recompressed(as_bytes(faded * tint * lighting[..., None] + specks), int(random.integers(40, 95)))


def _as_url(file):
    return f"data:image/jpeg;base64,{base64.b64encode(file.read_bytes()).decode()}"

"""Small real pictures, and ways to spoil and save them."""

import io
from functools import cache

import numpy as np
from PIL import Image, ImageFilter

from tests.support import cases


@cache
def _photograph(name):
    return cases.image(name)


def crop(number=0, height=176, width=192):
    """Different numbers give different parts of real photographs."""
    photograph = _photograph(("astronaut", "coffee", "chelsea")[number % 3])
    top, left = (
        number * step % (side - size)
        for step, side, size in zip((37, 53), photograph.shape, (height, width), strict=False)
    )
    return photograph[top : top + height, left : left + width].copy()


def blurred(pixels, deviation):
    return np.array(Image.fromarray(pixels).filter(ImageFilter.GaussianBlur(deviation)))


def noisy(pixels, deviation, seed=0):
    return as_bytes(pixels + np.random.RandomState(seed).normal(0, deviation, pixels.shape))


def as_bytes(levels):
    return np.rint(levels).clip(0, 255).astype(np.uint8)


def scaled(pixels, width, height):
    return np.array(Image.fromarray(pixels).resize((width, height), Image.Resampling.LANCZOS))


def encoded(image, kind="PNG", **options):
    (image if isinstance(image, Image.Image) else Image.fromarray(image)).save(out := io.BytesIO(), kind, **options)
    return out.getvalue()


def compressed(pixels, quality):
    return np.array(Image.open(io.BytesIO(encoded(pixels, "JPEG", quality=quality))))


def save(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(pixels).save(path, **options)
    return path


def write_pairs(folder):
    for number, name in enumerate(("a", "b", "sub/c")):
        save(folder / f"masters/{name}.png", crop(number))
        for quality in (20, 80):
            save(folder / f"copies/{name}_q{quality}.jpg", crop(number), quality=quality)
    return folder


def pairing(folder):
    """The flags that pair what `write_pairs` wrote."""
    return [folder / "copies", "--reference", folder / "masters", "--match", r"(.+)_q\d+"]


def write_rated(folder, references=6, side=96):
    """A manifest of blurred and noisy copies, with made-up opinions that follow the damage."""
    lines = ["image,reference,mos,distortion"]
    for number in range(references):
        save(folder / f"r{number}.png", pixels := crop(number, side, side))
        for level in (1, 2, 3):
            for kind, copy in (("blur", blurred(pixels, level)), ("noise", noisy(pixels, 10 * level))):
                save(folder / f"{kind}/{number}_{level}.png", copy)
                lines.append(f"{kind}/{number}_{level}.png,r{number}.png,{5 - level + number / 50},{kind}")
    (folder / "rated.csv").write_text("\n".join(lines) + "\n")
    return folder / "rated.csv"


def column(results, name):
    """By image."""
    return dict(zip(results.image.values.tolist(), results[name].values.tolist(), strict=True))

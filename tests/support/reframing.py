"""Crops, borders and turns, as editors make them."""

import numpy as np
from PIL import Image, ImageOps

KINDS = "crop", "border", "turn"


def reframed(image, kind, chance):
    """A crop keeps half the area or more, and a turn is of up to 5 degrees. Some are shrunk too."""
    width, height = image.size
    if kind == "crop":
        area = chance.uniform(0.5, 0.9)
        across = chance.uniform(area, 1)
        size = width * across, height * area / across
        left, top = chance.uniform(0, width - size[0]), chance.uniform(0, height - size[1])
        image = image.crop(tuple(map(round, (left, top, left + size[0], top + size[1]))))
    elif kind == "border":
        sides = [round(chance.uniform(0.03, 0.15) * width)] * 2
        sides[chance.integers(2)] *= chance.integers(2)
        image = ImageOps.expand(image, tuple(map(int, sides)), ["white", "black", "tan"][chance.integers(3)])
    else:
        degrees, style = chance.uniform(1, 5) * chance.choice([-1, 1]), chance.integers(3)
        image = image.rotate(degrees, Image.Resampling.BICUBIC, expand=style == 0)
        if style == 1:
            margin = np.sin(np.radians(abs(degrees))) * max(width, height) / min(width, height) / 2
            image = image.crop(tuple(round(side * share) for share in (margin, 1 - margin) for side in (width, height)))
    scale = chance.choice([1, 1, 0.7])
    return image.resize((round(image.width * scale), round(image.height * scale)), Image.Resampling.LANCZOS)

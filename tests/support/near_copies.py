"""What befalls a photograph on its way through mail, chats and editors. Each takes an image, and returns a file."""

import io

from PIL import Image, ImageDraw, ImageEnhance

from tests.support.pictures import encoded


def _jpeg(image, quality=88):
    return encoded(image, "JPEG", quality=quality)


def _scaled(image, factor, resampling=Image.Resampling.LANCZOS):
    return image.resize((round(image.width * factor), round(image.height * factor)), resampling)


def _watermarked(image):
    marked = image.copy()
    style = {"font_size": image.height // 18, "anchor": "rb", "stroke_width": 1, "stroke_fill": "black"}
    ImageDraw.Draw(marked).text((image.width * 0.97, image.height * 0.97), "© Studio 2026", "white", **style)
    return marked


COPIES = {
    "recompressed": lambda image: _jpeg(image, 60),
    "heavily recompressed": lambda image: _jpeg(image, 25),
    "saved again at 95": lambda image: _jpeg(image, 95),
    "recompressed, in a larger file": lambda image: _jpeg(Image.open(io.BytesIO(_jpeg(image, 50))), 99),
    "WebP": lambda image: encoded(image, "WEBP", quality=75),
    "a third of the size": lambda image: _jpeg(_scaled(image, 1 / 3), 85),
    "a little smaller": lambda image: _jpeg(_scaled(image, 0.8, Image.Resampling.BICUBIC), 80),
    "enlarged": lambda image: _jpeg(_scaled(image, 2, Image.Resampling.BICUBIC), 92),
    "shrunk and enlarged again": lambda image: _jpeg(_scaled(_scaled(image, 0.5), 2), 95),
    "turned": lambda image: _jpeg(image.transpose(Image.Transpose.ROTATE_90), 80),
    "flipped": lambda image: _jpeg(image.transpose(Image.Transpose.FLIP_LEFT_RIGHT), 80),
}
EDITS = {
    "brightened": lambda image: _jpeg(ImageEnhance.Brightness(image).enhance(1.2)),
    "grey": lambda image: _jpeg(image.convert("L")),
    "watermarked": lambda image: _jpeg(_watermarked(image)),
}


def extension_of(data):
    return "webp" if data.startswith(b"RIFF") else "jpg"

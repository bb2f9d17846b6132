"""What befalls a photograph on its way through mail, chats and editors. Each takes an image, and returns a file."""

import io

from PIL import Image, ImageDraw, ImageEnhance, ImageFilter

from iqa_dask.audits.duplicates.families import sort_cluster
from iqa_dask.audits.duplicates.judge import Judge, Member
from iqa_dask.images.decode import Opened, Rules
from iqa_dask.images.provenance import Provenance
from iqa_dask.metrics.picture import Picture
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


def remade(file, factor=1, resampling=Image.Resampling.LANCZOS, form="JPEG", sharpening=0, **options):
    image = _scaled(Image.open(io.BytesIO(file)).convert("RGB"), factor, resampling)
    if sharpening:
        image = image.filter(ImageFilter.UnsharpMask(0.7, sharpening, 0))
    return encoded(image, form, **options)


def verdicts_on(files):
    """In the files' order, which is also that of preference."""
    opened = [Opened(file, Rules()) for file in files]
    pictures = [Picture(one.pixels()) for one in opened]
    members = [Member.of(at, *parts) for at, parts in enumerate(zip(files, opened, pictures, strict=True))]
    return sorted(sort_cluster(members, Judge(lambda at: Provenance.of(files[at], pictures[at]))))


def fate_of_the_copy(original, copy):
    """Why it is waste, or else how it stands to its original. The copy comes first, so that it would win a tie."""
    of_copy, of_original = verdicts_on([copy, original])
    if of_original.keeper == of_copy.place:
        return "the original is waste"
    if of_copy.keeper == of_original.place:
        return of_copy.why
    if of_copy.head != of_original.head:
        return "not found"
    return "related" if of_copy.head == of_original.place else "related, and the keeper"


def extension_of(data):
    return "webp" if data.startswith(b"RIFF") else "jpg"

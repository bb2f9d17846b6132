"""Files with metadata and further parts, in each format that can hold them."""

import struct

import numpy as np
from PIL import Image, PngImagePlugin

from tests.support import writers
from tests.support.pictures import encoded

FORMATS = "JPEG", "PNG", "WEBP", "TIFF", "HEIC", "AVIF"
FACE = (
    '<mwg-rs:Regions rdf:parseType="Resource"><mwg-rs:RegionList><rdf:Bag><rdf:li><rdf:Description mwg-rs:Name="{}"/>'
    "</rdf:li></rdf:Bag></mwg-rs:RegionList></mwg-rs:Regions>"
)


def exif(main=None, below=None, gps=None):
    block = Image.Exif()
    block.update(main or {})
    for pointer, tags in ((34665, below), (34853, gps)):
        if tags:
            block[pointer] = tags
    return block.tobytes()


def xmp(elements="", attributes=""):
    return f"""<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description rdf:about="" xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmlns:dc="http://purl.org/dc/elements/1.1/"
xmlns:crs="http://ns.adobe.com/camera-raw-settings/1.0/" xmlns:tiff="http://ns.adobe.com/tiff/1.0/"
xmlns:mwg-rs="http://www.metadataworkinggroup.com/schemas/regions/" {attributes}>{elements}</rdf:Description>
</rdf:RDF></x:xmpmeta>""".encode()


def keywords(*words):
    return f"<dc:subject><rdf:Bag>{''.join(f'<rdf:li>{word}</rdf:li>' for word in words)}</rdf:Bag></dc:subject>"


def tagged(pixels, form, exif=b"", xmp=b"", **options):
    if form == "HEIC":
        return writers.heic(pixels, 60, exif=exif or None, xmp=xmp or None)
    if form == "PNG" and xmp:
        options["pnginfo"] = PngImagePlugin.PngInfo()
        options["pnginfo"].add_itxt("XML:com.adobe.xmp", xmp.decode(), zip=True)
    if form == "TIFF":
        tags = Image.Exif()
        tags.load(exif)
        tags.update({700: xmp} if xmp else {})
        return encoded(pixels, form, exif=tags)
    return encoded(pixels, form, exif=exif, xmp=xmp, **options)


def with_segment(jpeg, marker, body):
    return jpeg[:2] + struct.pack(">BBH", 0xFF, marker, len(body) + 2) + body + jpeg[2:]


def with_iptc(jpeg, dataset, text):
    record = struct.pack(">BBBH", 0x1C, 2, dataset, len(text)) + text
    resource = b"8BIM\4\4\0\0" + struct.pack(">I", len(record)) + record + bytes(len(record) % 2)
    return with_segment(jpeg, 0xED, b"Photoshop 3.0\0" + resource)


def box(kind, body):
    return struct.pack(">I4s", len(body) + 8, kind) + body


def video(seed=0):
    return box(b"ftyp", b"mp42\0\0\0\0isommp42") + box(b"mdat", np.random.default_rng(seed).bytes(300))

"""XMP sidecars, with the fields that digiKam, darktable and Lightroom each read."""

import io
import re
from collections.abc import Sequence
from contextlib import suppress
from xml.etree import ElementTree
from xml.etree.ElementTree import Element, SubElement
from xml.sax.saxutils import escape, unescape

SIGN = b'x:xmptk="iqa-dask"'
_TAG = "iqa-dask"
_NAMESPACES = {
    "x": "adobe:ns:meta/",
    "rdf": "http://www.w3.org/1999/02/22-rdf-syntax-ns#",
    "xmp": "http://ns.adobe.com/xap/1.0/",
    "dc": "http://purl.org/dc/elements/1.1/",
    "lr": "http://ns.adobe.com/lightroom/1.0/",
    "digiKam": "http://www.digikam.org/ns/1.0/",
}


def sidecar(rating: int, keywords: Sequence[str], owners_keywords: Sequence[str] = ()) -> bytes:
    """Write a new sidecar. `is_untouched` knows those of every release by their exact form, so that must not change."""

    def field(name: str, container: str, values: Sequence[str]) -> str:
        items = "".join(f"<rdf:li>{escape(value)}</rdf:li>" for value in [*values, *owners_keywords])
        return f"<{name}><rdf:{container}>{items}</rdf:{container}></{name}>"

    fields = "\n   ".join(field(*one) for one in _lists(keywords))
    declarations = "\n    ".join(f'xmlns:{name}="{_NAMESPACES[name]}"' for name in ("xmp", "dc", "lr", "digiKam"))
    return f"""<?xml version="1.0" encoding="UTF-8"?>
<x:xmpmeta xmlns:x="{_NAMESPACES["x"]}" {SIGN.decode()}>
 <rdf:RDF xmlns:rdf="{_NAMESPACES["rdf"]}">
  <rdf:Description rdf:about=""
    {declarations}
    xmp:Rating="{rating}">
   {fields}
  </rdf:Description>
 </rdf:RDF>
</x:xmpmeta>
""".encode()


def is_untouched(content: bytes) -> bool:
    """Tell whether this is a sidecar of one star that `sidecar` wrote, to which no one has added anything."""
    keywords = re.findall(rf"<rdf:li>{_TAG}\|(.*?)</rdf:li>", content.decode(errors="replace"))
    return content == sidecar(1, [unescape(keyword) for keyword in keywords])


def with_additions(existing: bytes, rating: int, keywords: Sequence[str]) -> bytes:
    """Add the keywords to someone's XMP, and the rating unless it has one. Raise ValueError if it is not XMP."""
    root = _parsed(existing)
    rdf = root.find(_qualified("rdf:RDF"))
    if rdf is None:
        raise ValueError("it has no RDF")
    descriptions = list(rdf) or [SubElement(rdf, _qualified("rdf:Description"), {_qualified("rdf:about"): ""})]
    _rate(descriptions, rating)
    for name, container, values in _lists(keywords):
        items = _list_in(descriptions, name, container)
        present = {item.text for item in items}
        for value in values:
            if value not in present:
                SubElement(items, _qualified("rdf:li")).text = value
    root.set(_qualified("x:xmptk"), _TAG)
    return bytes(ElementTree.tostring(root, "UTF-8", xml_declaration=True)) + b"\n"


def _lists(keywords: Sequence[str]) -> list[tuple[str, str, list[str]]]:
    return [
        ("dc:subject", "Bag", [_TAG, *keywords]),
        ("lr:hierarchicalSubject", "Bag", [f"{_TAG}|{word}" for word in keywords]),
        ("digiKam:TagsList", "Seq", [f"{_TAG}/{word}" for word in keywords]),
    ]


def _parsed(content: bytes) -> Element:
    """Parse XMP into its `x:xmpmeta`, so that it will be written with the prefixes that it had."""
    content = content.rstrip(b"\0") if content.startswith((b"<", b"\xef")) else content
    try:
        declared = [pair for _, pair in ElementTree.iterparse(io.BytesIO(content), ["start-ns"])]
        root = ElementTree.fromstring(content)
    except (ElementTree.ParseError, LookupError) as error:
        raise ValueError(str(error)) from None
    for prefix, address in [*declared, *_NAMESPACES.items()]:
        with suppress(ValueError):  # for a prefix such as ns1, which ElementTree keeps for its own
            ElementTree.register_namespace(prefix or "ns0", address)
    if root.tag != _qualified("rdf:RDF"):
        return root
    wrapper = Element(_qualified("x:xmpmeta"))
    wrapper.append(root)
    return wrapper


def _rate(descriptions: Sequence[Element], rating: int) -> None:
    name = _qualified("xmp:Rating")
    for description in descriptions:
        if (element := description.find(name)) is not None:
            element.text = str(rating) if (element.text or "0").strip() == "0" else element.text
            return
        if name in description.attrib:
            description.set(name, str(rating) if description.attrib[name] == "0" else description.attrib[name])
            return
    descriptions[0].set(name, str(rating))


def _list_in(descriptions: Sequence[Element], name: str, container: str) -> Element:
    """Find the list that a property holds, or make it. A single value, as some programs write, becomes its first."""
    tag = _qualified(name)
    found = (element for description in descriptions for element in description.iterfind(tag))
    element = next(found, None)
    if element is None:
        element = SubElement(descriptions[0], tag)
        element.text = "".join(description.attrib.pop(tag, "") for description in descriptions)
    if not len(element):
        items = SubElement(element, _qualified(f"rdf:{container}"))
        if element.text and element.text.strip():
            SubElement(items, _qualified("rdf:li")).text = element.text.strip()
        element.text = None
    return element[0]


def _qualified(name: str) -> str:
    prefix, _, local = name.partition(":")
    return f"{{{_NAMESPACES[prefix]}}}{local}"

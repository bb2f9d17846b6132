"""XMP sidecars, with the fields that digiKam, darktable and Lightroom each read."""

from collections.abc import Sequence
from xml.sax.saxutils import escape

SIGN = b'x:xmptk="iqa-dask"'
_TAG = "iqa-dask"


def sidecar(rating: int, keywords: Sequence[str]) -> bytes:
    def field(name: str, container: str, values: Sequence[str]) -> str:
        items = "".join(f"<rdf:li>{escape(value)}</rdf:li>" for value in values)
        return f"<{name}><rdf:{container}>{items}</rdf:{container}></{name}>"

    return f"""<?xml version="1.0" encoding="UTF-8"?>
<x:xmpmeta xmlns:x="adobe:ns:meta/" {SIGN.decode()}>
 <rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
  <rdf:Description rdf:about=""
    xmlns:xmp="http://ns.adobe.com/xap/1.0/"
    xmlns:dc="http://purl.org/dc/elements/1.1/"
    xmlns:lr="http://ns.adobe.com/lightroom/1.0/"
    xmlns:digiKam="http://www.digikam.org/ns/1.0/"
    xmp:Rating="{rating}">
   {field("dc:subject", "Bag", [_TAG, *keywords])}
   {field("lr:hierarchicalSubject", "Bag", [f"{_TAG}|{word}" for word in keywords])}
   {field("digiKam:TagsList", "Seq", [f"{_TAG}/{word}" for word in keywords])}
  </rdf:Description>
 </rdf:RDF>
</x:xmpmeta>
""".encode()

"""Which files are shards, told by their names."""

_ENDINGS = {
    "tar": (".tar", ".tgz", ".tar.gz", ".tar.bz2", ".tar.xz", ".tar.zst", ".tbz2", ".txz", ".tzst"),
    "zip": (".zip",),
    "parquet": (".parquet", ".pq"),
}


def shard_format(name: str) -> str:
    """Return `tar`, `zip` or `parquet`, or nothing if the name is no shard's."""
    name = name.lower()
    return next((format for format, endings in _ENDINGS.items() if name.endswith(endings)), "")


def shard_of(name: str) -> str:
    """Return the shard in a name of the form `SHARD::MEMBER`, or nothing if the name is no member's."""
    parts = name.split("::")
    starts = ("::".join(parts[:count]) for count in range(1, len(parts)))
    return next(filter(shard_format, starts), "")

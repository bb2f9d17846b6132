"""Between files that are equally good: which one people would keep."""

_OF_A_COPY = (
    r"\(\d+\)|[ _-]\d$|(^|[^a-z])(cop(y|ie|ia)|kopie|dup(licate|e)?|edit(ed)?|export(ed)?|resized|scaled|small|thumb"
    r"|thumbnail|preview|web|wa\d{4})([^a-z]|$)|^img_e\d"
)
_OF_COPIES = (
    r"(^|[^a-z])(cop(y|ies)|backups?|downloads?|exports?|whatsapp|telegram|trash|te?mp|dup(licate|e)s?)([^a-z]|$)"
)


def preference(has_dates: bool) -> str:
    """Write SQL that orders rows with `image` and `stamp`. In a bucket the stamp is an ETag's, and no date."""
    stem, folder = (
        r"regexp_replace(lower(image), '.*/|\.[^./]*$', '', 'g')",
        "regexp_replace(lower(image), '[^/]*$', '')",
    )
    looks_copied = f"regexp_matches({stem}, '{_OF_A_COPY}'), regexp_matches({folder}, '{_OF_COPIES}')"
    return f"{looks_copied}, {'stamp, ' if has_dates else ''}length(image), image"

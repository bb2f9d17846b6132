"""Between files that are equally good: which one people would keep."""

_OF_A_COPY = (
    r"\(\d+\)|[ _-]\d$|(^|[^a-z])(cop(y|ie|ia)|kopie|dup(licate|e)?|edit(ed)?|export(ed)?|resized|scaled|small|thumb"
    r"|thumbnail|preview|web|wa\d{4})([^a-z]|$)|^img_e\d"
)
_OF_COPIES = r"(^|[^a-z])(cop(y|ies)|backups?|downloads?|exports?|whatsapp|telegram|te?mp|dup(licate|e)s?)([^a-z]|$)"
_OF_TRASH = (
    r"(^|[^a-z])((to|for)[ _-]?(be[ _-]?)?(delet|remov)[a-z]*|deleted?|deleteme|trash(es|ed)?|recycle|recycler|rejects"
    r"|rejected|quarantine|papierkorb|corbeille|papelera)([^a-z]|$)"
)
_STEM = r"regexp_replace(lower(image), '.*/|\.[^./]*$', '', 'g')"
_FOLDER = "regexp_replace(lower(image), '[^/]*$', '')"

IS_IN_TRASH = f"regexp_matches({_FOLDER}, '{_OF_TRASH}')"
"""Whether an `image` lies in a folder that its owner seems about to empty."""


def preference(has_dates: bool) -> str:
    """Write SQL that orders the rows of a table of standings. In a bucket the stamp is an ETag's, and no date.

    Names and dates come last, so that they never unseat a file that an earlier audit has seen or kept.
    """
    standing = "is_in_trash, NOT was_keeper, must_stay = '', NOT is_linked, NOT was_known"
    looks_copied = f"regexp_matches({_STEM}, '{_OF_A_COPY}'), regexp_matches({_FOLDER}, '{_OF_COPIES}')"
    return f"{standing}, {looks_copied}, {'stamp, ' if has_dates else ''}length(image), image"

"""`review`: look through results in a browser, and keep or reject files."""

import logging
import os
import sys
import webbrowser
from contextlib import ExitStack

from iqa_dask.commands.options import ReviewOptions
from iqa_dask.commands.signatures import takes
from iqa_dask.database.connection import open_database
from iqa_dask.results.folder import ResultsFolder
from iqa_dask.storage.location import Location
from iqa_dask.web.catalog import Catalog
from iqa_dask.web.pages import Pages
from iqa_dask.web.server import Server, listen

log = logging.getLogger(__name__)


@takes(ReviewOptions)
def review(options: ReviewOptions) -> Server:
    """Serve the web application over some results or an audit, on loopback, until it is closed.

    Parameters
    ----------
    {parameters}

    Returns
    -------
    Server
        It runs in the background. Its `url` opens the page, and `close()` or the end of a `with` block stops it.

    Examples
    --------
    >>> import iqa_dask
    >>> from sklearn.datasets import load_sample_images
    >>> results = iqa_dask.score(load_sample_images().filenames, metrics="free_energy", out="scores", workers=1)
    >>> with review("scores", no_browser=True) as server:
    ...     server.url.startswith("http://127.0.0.1:")
    True
    """
    server = run(options)
    open_browser(server, options)
    return server


def run(options: ReviewOptions) -> Server:
    folder = ResultsFolder.find(Location.of(options.results, options.out_options or options.source_options))
    with ExitStack() as resources:
        listener = resources.enter_context(listen(options.port))
        database = resources.enter_context(open_database(options.scratch, options.driver_memory))
        log.info(f"Loading {folder.location}.")
        return Server(Pages(Catalog(database, folder), options.source_options), listener, resources)


def open_browser(server: Server, options: ReviewOptions) -> None:
    # Without a screen, Python would start a text browser in this terminal.
    has_screen = sys.platform != "linux" or any(map(os.environ.get, ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")))
    if has_screen and not options.no_browser:
        webbrowser.open(server.url)

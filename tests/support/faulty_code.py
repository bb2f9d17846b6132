"""A bug of ours that shows on some files, put into the shared cluster's workers for a while."""

import traceback
from contextlib import contextmanager


@contextmanager
def raising(client, mark, inside):
    """Opening a file that ends in `mark` raises, where one of the functions named is on the stack."""

    def install():
        from iqa_dask.images.decode import Opened

        real = Opened.real_init = Opened.__init__

        def faulty(self, content, *arguments):
            is_inside = any(frame.name in inside for frame in traceback.extract_stack())
            if is_inside and isinstance(content, bytes) and content.endswith(mark):
                raise RuntimeError("a bug")
            real(self, content, *arguments)

        Opened.__init__ = faulty

    def remove():
        from iqa_dask.images.decode import Opened

        Opened.__init__ = Opened.real_init

    client.run(install)
    try:
        yield
    finally:
        client.run(remove)

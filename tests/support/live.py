"""A tiny database in the layout of LIVE Release 2."""

import numpy as np
from scipy.io import savemat

from tests.support.pictures import blurred, crop, save


def write_live(folder, references=3):
    """Four blurred copies of each reference. Every other entry of the index is flagged as undistorted."""
    names, opinions, undistorted = np.full(982, "r0.bmp", object), np.zeros(982), np.ones(982)
    for entry in range(4 * references):
        number, level = divmod(entry, 4)
        save(folder / f"refimgs/r{number}.bmp", pixels := crop(number))
        save(folder / f"jp2k/img{entry + 1}.bmp", blurred(pixels, level + 1))
        names[entry], opinions[entry], undistorted[entry] = f"r{number}.bmp", 20 * level + number + 10, 0
    savemat(folder / "dmos.mat", {"dmos": opinions, "orgs": undistorted})
    savemat(folder / "refnames_all.mat", {"refnames_all": names})
    return folder

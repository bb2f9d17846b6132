"""Fitting the head's three parts, and measuring each on pictures that it was not fitted to."""

import numpy as np

from iqa_dask.learning.head import HeadFitter, embedding, held_out_errors, inverse_of, target_of
from iqa_dask.learning.rated import figures
from iqa_dask.learning.ridge import poor_threshold
from iqa_dask.metrics.photo import pretrained
from iqa_dask.metrics.photo.pretrained import FAULTS, KINDS, WORTH_NAMING, as_one_blur
from iqa_dask.models import head
from iqa_dask.stats.correlation import spearman
from recipes.photo_head.samples import COLLECTIONS, SOUND_ABOVE

FOLDS, POOR_BELOW = 10, 40
CEILINGS = np.array([[0.6, 0.85, 2], [100, 39, 10]])  # by the gravest severity
_FAULTS_PENALTY, _KINDS_PENALTY, _SCALES_PENALTY = 0.3, 0.3, 0.5
_SPREADS = (0.6, 0.7, 0.8, 0.9, 1, 1.1)
_OF_VERSIONS = 0.1  # the weight of a photograph that is made small, or given a harmless look, under the same opinion
_HANDICAP = 0.35  # of photographs, which are so many and so varied that they would take whatever is unfamiliar
_PLAIN = 1
# Model-labelled, by looking at 60 of the photographs of In the Wild that people rated below 40. The rest were unclear.
_REAL_BLUR = {
    "shaken": (565, 671, 673, 680, 700, 702, 707, 722, 723, 734, 822, 823, 837, 856, 889),
    "blurred": (684, 689, 742, 924),
    "neither": (564, 644, 675, 691, 692, 703, 813, 845, 875, 912, 944, 985, 1013, 1038, 1042, 1113),
}


class Corpus:
    def __init__(self, samples, features, severities):
        self.features, self.severities = features, severities
        self.role, file, self.kind, self.collection, self.opinion, self.rank = map(np.array, zip(*samples, strict=True))
        self.file = np.unique(file.astype(str), return_inverse=True)[1]
        self.name = [one.name for one in file]
        self.fold = np.random.RandomState(0).permutation(self.file.max() + 1)[self.file] % FOLDS
        self.is_rated = np.isin(self.role, ("rated", "small", "look"))

    def fitted(self):
        """The head's arrays, and its figures."""
        arrays = self.opinions_from(self.is_rated)
        points = head.standardised(arrays, self.features)
        products = points @ points.T
        has_severities = np.isin(self.role, ("spoiled", "look")) | ((self.role == "rated") & (self.rank > SOUND_ABOVE))
        faults, severities = self.linear(points, products, has_severities, self.severities, _FAULTS_PENALTY)
        kinds, votes = self.linear(points, products, self.role != "small", self.kind[:, None] == KINDS, _KINDS_PENALTY)
        kinds[-1, 0] -= _HANDICAP
        votes[:, 0] -= _HANDICAP
        severities, found_kinds = as_one_blur(severities), np.array(KINDS)[votes.argmax(axis=1)]
        scores = self.cross_validated(severities)
        arrays |= {"faults": faults, "kinds": kinds, "poor_below": np.array(float(POOR_BELOW))}
        arrays |= {"backbone": np.array(pretrained.RECIPE), "higher_is_better": np.array(True)}
        is_poor = (scores < POOR_BELOW) & (found_kinds == KINDS[0])
        return arrays, {
            "images": int((self.role == "rated").sum()),
            "collections": {name: self.agreement(name, scores, is_poor, severities) for name in COLLECTIONS},
            "synthetic_faults": self.of_faults(is_poor, severities),
            "real_blur": self.of_real_blur(is_poor, severities),
            "kinds": self.of_kinds(found_kinds),
        }

    def opinions_from(self, chosen):
        """Every choice is made from those rows: the scaling, the components, the collections' scales, the penalty."""
        is_whole = self.role[chosen] == "rated"
        base = embedding(self.features[chosen][is_whole], pretrained.emphasis())
        fitter = HeadFitter(base, self.features[chosen])
        opinions = _on_one_scale(fitter.kernel, self.opinion[chosen], self.collection[chosen], is_whole)
        importance = np.where(is_whole, 1, _OF_VERSIONS)
        return fitter.fit(np.arange(len(opinions)), opinions, self.file[chosen], importance) | {"ceilings": CEILINGS}

    def scored(self, arrays, rows, severities):
        return head.opinions(head.widened(arrays), head.standardised(arrays, self.features[rows]), severities[rows])

    def cross_validated(self, severities):
        scores = np.empty(len(self.role))
        for test in (self.fold == fold for fold in range(FOLDS)):
            scores[test] = self.scored(self.opinions_from(self.is_rated & ~test), test, severities)
        return scores

    def linear(self, points, products, chosen, targets, penalty):
        """A ridge regression on the chosen rows, and for every row the outputs of one that saw none of its fold."""
        targets, rows = targets[chosen].astype(np.float32), np.flatnonzero(chosen)
        inverse = inverse_of(products[np.ix_(rows, rows)] + 1, penalty)  # the 1 is for the intercept
        weights, errors = inverse @ targets, held_out_errors(inverse, targets, self.fold[rows])
        outputs = np.empty((len(points), targets.shape[1]))
        for test in (self.fold == fold for fold in range(FOLDS)):
            without_fold = weights - inverse[:, test[rows]] @ errors[test[rows]]
            outputs[test] = (products[np.ix_(test, rows)] + 1) @ without_fold
        return np.vstack([points[rows].T @ weights, weights.sum(axis=0)]), outputs

    def agreement(self, name, scores, is_poor, severities):
        whole, small = ((self.collection == name) & (self.role == role) for role in ("rated", "small"))
        opinions = self.opinion[whole]
        # Without ceilings, since faults were learned from both collections.
        by_the_other = self.scored(self.opinions_from(self.is_rated & (self.collection != name)), whole, 0 * severities)
        return {
            "cross_validated": {"folds": FOLDS, **figures(scores[whole], opinions)},
            "srcc_when_small": spearman(scores[small], self.opinion[small]),
            "srcc_from_the_other_alone": spearman(by_the_other, opinions),
            "auc": poor_threshold(scores[whole], opinions)["auc"],
            "poor": {
                "share": float(is_poor[whole].mean()),
                "of_worst_tenth": _precision_and_recall(is_poor[whole], self.rank[whole] <= 0.1),
                "of_worst_quarter": _precision_and_recall(is_poor[whole], self.rank[whole] <= 0.25),
                "of_better_half": float(is_poor[whole & (self.rank > 0.5)].mean()),
            },
        }

    def of_faults(self, is_poor, severities):
        """A cause is right if that fault was made at all, and is to be found where it was made plain."""
        is_made, is_named = np.isin(self.role, ("spoiled", "look")), is_poor[:, None] & (severities >= WORTH_NAMING)
        found = {"harmless_looks_called_poor": float(is_poor[self.role == "look"].mean())}
        for name, made, named in zip(FAULTS, self.severities.T, is_named.T, strict=True):
            found[name] = {
                "plain": int((made >= _PLAIN).sum()),
                "precision": float((made[named & is_made] > 0).mean()),
                "recall": float(named[made >= _PLAIN].mean()),
                "called_poor": float(is_poor[made >= _PLAIN].mean()),
            }
        return found

    def of_real_blur(self, is_poor, severities):
        found = {}
        for label, numbers in _REAL_BLUR.items():
            rows = (self.role == "rated") & np.isin(self.name, [f"{number}.JPG" for number in numbers])
            named = (is_poor[rows, None] & (severities[rows, :2] >= WORTH_NAMING)).sum(axis=0).tolist()
            found[label] = {
                "count": int(rows.sum()),
                "poor": int(is_poor[rows].sum()),
                **dict(zip(FAULTS[:2], named, strict=True)),
            }
        return found

    def of_kinds(self, found):
        shown = np.isin(self.role, ("rated", "rendered"))
        of_each = {
            kind: {"count": int((self.kind[shown] == kind).sum())}
            | _precision_and_recall(found[shown] == kind, self.kind[shown] == kind)
            for kind in KINDS
        }
        return of_each | {
            "real_screens": found[self.role == "screen"].tolist(),
            "rated_taken_for_others": int((found[self.role == "rated"] != KINDS[0]).sum()),
            "spoiled_taken_for_others": float((found[self.role == "spoiled"] != KINDS[0]).mean()),
        }


def _on_one_scale(kernel, opinions, collections, is_whole):
    """The first collection's. The second is centred where a fit to the first puts it.

    Its spread is the one with which a fit to both ranks the photographs of each best, leaving one out at a time.
    """
    first, second = (collections == name for name in COLLECTIONS)
    if not first.any() or not second.any():
        return opinions
    known, own = first & is_whole, opinions[second & is_whole]
    weights = inverse_of(kernel[np.ix_(known, known)], _SCALES_PENALTY) @ (opinions[known] - opinions[known].mean())
    centre = (kernel[np.ix_(second & is_whole, known)] @ weights).mean() + opinions[known].mean()
    offsets = (opinions - own.mean()) * opinions[known].std() / own.std()
    inverse = inverse_of(kernel[np.ix_(is_whole, is_whole)], _SCALES_PENALTY)

    def agreement(mapped):
        target = target_of(mapped[is_whole])
        predicted = target - inverse @ target / np.diag(inverse)
        return sum(rows.sum() * spearman(predicted[rows], target[rows]) for rows in (first[is_whole], second[is_whole]))

    return max(
        (np.where(second, centre + spread * offsets, opinions).clip(0, 100) for spread in _SPREADS), key=agreement
    )


def _precision_and_recall(found, true):
    return {"precision": float(true[found].mean()), "recall": float(found[true].mean())}

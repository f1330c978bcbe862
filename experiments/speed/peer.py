"""A round beside deep-river's: one model predicts a batch, then learns from it."""

from dataclasses import replace

from experiments.speed import library
from experiments.speed.timing import Comparison, clock, seconds_a_round
from experiments.speed.workloads import LEARNING_RATE, MLP


def against_deep_river(blocks: int) -> Comparison:
    import pandas as pd
    from deep_river.classification import Classifier

    peer = Classifier(MLP.model(), "cross_entropy", "adam", LEARNING_RATE)
    pairs = []
    with library.whole_rounds(replace(MLP, pool_size=1, budget=1)) as play:
        for block in MLP.blocks(blocks):
            # Each gets the batch in its own form, made off the clock.
            frames = [(pd.DataFrame(x.numpy()), pd.Series(y.numpy())) for x, y in block]
            start = clock()
            for features, labels in frames:
                peer.predict_proba_many(features)
                peer.learn_many(features, labels)
            theirs = (clock() - start) / len(block)
            pairs.append((seconds_a_round(play, block), theirs))
    return Comparison.of(pairs)

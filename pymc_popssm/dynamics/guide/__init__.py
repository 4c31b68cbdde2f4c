"""Guided draws: each draw of a year is proposed near that year's data, given the draws before it.

A sampler moves a standard normal e, and the draw's latent normal is z = a + b e. Any a and b leave
the posterior exact, as the weights allow for them. Good ones make e standard normal given the data,
however precise the surveys are. They come from a Kalman update within the year:

1. `readings` treats each cell of a survey as a normal measurement of a function of the stages.
2. `prediction` predicts those cells from the draws made so far, with the others at their centres.
3. `year` linearises the predictions, orders the draws, and finds the Kalman gains.
4. `draws` goes through the *elements* of a draw, one for each of its latent normals, and keeps the
   residuals up to date. `layout` has its index tables.
5. `proposals` turns the data's gradient and precision at one element into its a and b.
"""

from pymc_popssm.dynamics.guide.year import GuidedYear

__all__ = ["GuidedYear"]

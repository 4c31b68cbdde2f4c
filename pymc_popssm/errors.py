"""The one exception that the choice of a sampler may catch."""


class Refusal(ValueError):
    """A method does not apply to this model, and the message says why.

    Whoever has another method to try logs the reason and goes on. Any other exception is a bug or
    bad input, and reaches the user.
    """

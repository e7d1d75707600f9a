"""How training can fail, other than by bad input."""


class Diverged(ArithmeticError):
    """The weights stopped being finite. The last good checkpoint is kept."""

"""The game: as users state it, as an equation, and in balanced units."""

from .game import Game

__all__ = ["Game"]

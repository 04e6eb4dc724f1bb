"""The online algorithm of "Caching with Time Windows and Delays", in its own vocabulary."""

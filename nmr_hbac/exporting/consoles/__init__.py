"""One writer for each format. A new one is a subclass of `Backend`, and an entry of `FORMATS` in `package.py`."""

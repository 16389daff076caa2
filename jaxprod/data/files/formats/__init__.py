"""One family of file formats a module. Each reader turns a `Request` into a frame."""

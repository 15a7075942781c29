"""The I/O of those who are not the server: key files, HTTP and command lines."""

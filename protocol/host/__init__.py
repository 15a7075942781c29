"""What devices, administrators, auditors and services share: files, HTTP and command lines."""

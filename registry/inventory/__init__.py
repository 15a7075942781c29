"""Finding, classifying and counting devices, for every way in. It only reads."""

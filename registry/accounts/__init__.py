"""How people prove who they are: passwords, signing keys, links, codes and sessions."""

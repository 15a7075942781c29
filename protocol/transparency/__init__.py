"""An append-only log that outsiders can check: RFC 6962 trees and C2SP checkpoints."""

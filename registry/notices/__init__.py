"""Mail and webhooks, and the queue in which notices wait for them."""

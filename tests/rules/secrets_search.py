import base64


def found_in(haystack, secret):
    """Whether `secret` is there as bytes, as hex, or inside any base64 text."""
    spellings = [secret, secret.hex().encode(), secret.hex().upper().encode()]
    for skipped in range(3):
        whole_groups = secret[skipped:][: (len(secret) - 2) // 3 * 3]
        spellings += [base64.b64encode(whole_groups), base64.urlsafe_b64encode(whole_groups)]
    return any(spelling in haystack for spelling in spellings)

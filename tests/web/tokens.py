import httpx

FULL, READ, CRON = "full-0123456789abcdef", "read-0123456789abcdef", "cron-0123456789abcdef"
TOKENS = {"TICKWELL_API_TOKEN": FULL, "TICKWELL_READ_TOKEN": READ, "CRON_SECRET": CRON}


def bearer(token):
    return {"Authorization": f"Bearer {token}"}


def connect(node, token=FULL):
    # These servers speak plain HTTP, and loading certificates is slow.
    return httpx.Client(base_url=node.url, headers=bearer(token), timeout=60, trust_env=False, verify=False)


def refusal(response):
    assert response.json().keys() == {"code", "message"}
    return response.status_code, response.json()["code"]

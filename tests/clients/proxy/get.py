"""Prints the body of each URL, with `requests` and whatever proxy the environment names."""

import sys

import requests  # type: ignore[import-untyped, unused-ignore]

for url in sys.argv[1:]:
    response = requests.get(url, timeout=120)
    response.raise_for_status()
    print(response.text)

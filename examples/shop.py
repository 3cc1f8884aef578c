"""A web service for the guide. A search builds many rows for a moment, and remembers a few offers for good."""
from typing import Any, Callable


class Offer:
    def __init__(self, product: int) -> None:
        self.product = product


offers: list[Offer] = []


def application(environ: dict[str, Any], start_response: Callable[..., object]) -> list[bytes]:
    rows = []
    for product in range(300_000):
        rows.append({"id": product, "name": f"product {product}", "price": product * 0.37})
        if product % 500 == 0:
            offers.append(Offer(product))
    start_response("200 OK", [("Content-Type", "text/plain")])
    return [f"{len(rows)} found\n".encode()]

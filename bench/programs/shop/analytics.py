"""A pandas worker. /report/N runs a large job and keeps its summary; /status/N runs a tiny one."""

import io
import os
import socketserver
from http.server import BaseHTTPRequestHandler

import numpy as np
import pandas as pd

CUSTOMERS = pd.DataFrame(
    {
        "customer": np.arange(20_000),
        "name": [f"customer {number}" for number in range(20_000)],
        "region": [f"region {number % 40}" for number in range(20_000)],
    }
)
summaries: dict[int, pd.DataFrame] = {}


def load_orders(number: int, rows: int) -> pd.DataFrame:
    """Orders arrive as CSV files, each of a twentieth of the rows."""
    chance = np.random.default_rng(number)
    columns = chance.integers(0, [len(CUSTOMERS), 365, 5000, 10_000], (rows // 20, 4)).tolist()
    lines = (f"{customer},{day},item-{item},{cents / 100}\n" for customer, day, item, cents in columns)
    text = "customer,day,item,price\n" + "".join(lines)
    files = [pd.read_csv(io.StringIO(text)).assign(store=store) for store in range(20)]
    return pd.concat(files, ignore_index=True)


def report(number: int) -> str:
    orders = load_orders(number, 400_000 + number % 3 * 200_000).merge(CUSTOMERS, on="customer")
    orders["date"] = pd.Timestamp("2024-01-01") + pd.to_timedelta(orders["day"], unit="D")
    orders = orders[orders["price"] > 1].sort_values(["day", "store"])
    orders["spent"] = orders.groupby("customer")["price"].cumsum()
    summaries[number] = orders.pivot_table(index="date", columns="region", values="spent", aggfunc="max")
    return summaries[number].round(2).to_csv()


def status(number: int) -> str:
    orders = pd.DataFrame({"day": np.arange(500) % 7, "price": np.arange(500) * number % 100})
    return orders.groupby("day")["price"].sum().to_json()


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        _, job, number = self.path.split("/")
        body = {"report": report, "status": status}[job](int(number))
        self.send_response_only(200)
        self.end_headers()
        self.wfile.write(body.encode())


if __name__ == "__main__":
    socketserver.UnixStreamServer(os.environ["SOCKET"], Handler).serve_forever()

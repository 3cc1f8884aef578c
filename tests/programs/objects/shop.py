"""A Django site. A search builds many rows for a moment, and remembers a few of them for good."""
import collections
import gc
import os
import sys
import tempfile

import django
from django.conf import settings
from django.core.wsgi import get_wsgi_application
from django.http import JsonResponse
from django.urls import path

settings.configure(
    ROOT_URLCONF=__name__,
    SECRET_KEY="s3cret",
    ALLOWED_HOSTS=["*"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
)
django.setup()

from django.db import models  # noqa: E402

PRODUCTS = """with recursive n(id) as (select 1 union all select id + 1 from n where id < %s)
              select id, 'product ' || id as name, id * 0.37 as price from n"""


class Product(models.Model):
    name = models.TextField()
    price = models.FloatField()

    class Meta:
        app_label = "shop"


class Offer:
    __slots__ = ("product", "price")

    def __init__(self, product):
        self.product, self.price = product.id, product.price


offers = []


def search(request):
    products = []
    for product in Product.objects.raw(PRODUCTS, [int(request.GET["rows"])]).iterator():
        products.append(product)
        if product.id % 100 == 0:
            offers.append(Offer(product))
    return JsonResponse({"found": len(products)})


def census(request):
    """What the interpreter of one worker says of itself."""
    counts = collections.Counter(kind.__name__ for kind in map(type, gc.get_objects()))
    with tempfile.TemporaryFile("w+") as file:
        os.dup2(file.fileno(), 2)
        sys._debugmallocstats()
        file.seek(0)
        line = next(line for line in file if line.startswith("# bytes in allocated blocks"))
    return JsonResponse({"pid": os.getpid(), "counts": counts, "used": int(line.split()[-1].replace(",", ""))})


urlpatterns = [path("search", search), path("census", census)]
application = get_wsgi_application()

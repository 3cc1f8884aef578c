"""A Django site. A search builds many rows for a moment, and remembers a few of them for good."""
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


urlpatterns = [path("search", search)]
application = get_wsgi_application()

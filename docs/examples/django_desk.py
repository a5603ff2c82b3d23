"""A library desk in Django, which checks out the books on a reader. docs/client.md runs it."""

import asyncio
import os

from django.http import JsonResponse
from django.urls import path
from django.views.decorators.http import require_POST

import rr_async as rr
from rr_async.client import Client

GATEWAY_URL = os.environ.get("GATEWAY_URL", "http://127.0.0.1:8000")


async def check_out(loans: list[str]) -> None:
    async with Client(GATEWAY_URL, token=os.environ.get("RR_ASYNC_TOKEN")) as site:
        desk = site.reader("library")
        async for seen in desk.scan():
            book = desk.tag(seen.uid)
            try:
                item = await book.read_item()
            except rr.NoContentError:
                continue  # It is no library item.
            loans.append(item.id)  # Even if the next call fails, the book may be unsecured.
            await book.set_secured(False)


@require_POST
def loans_view(request):
    loans, problem = [], None
    try:
        asyncio.run(check_out(loans))
    except rr.RRError as error:
        problem = str(error)
    return JsonResponse({"loans": loans, "problem": problem})  # Store them for request.user here.


urlpatterns = [path("loans", loans_view)]
# These stand in for your project's settings.
ROOT_URLCONF, ALLOWED_HOSTS, SECRET_KEY = __name__, ["127.0.0.1"], "only-an-example"

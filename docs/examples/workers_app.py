"""Several web workers that share one gateway, which alone owns the ports.

    rr-async serve --demo
    uvicorn --app-dir docs/examples workers_app:app --workers 4 --port 8080

GATEWAY_URL says where the gateway is, and RR_ASYNC_TOKEN is its token, if it has one.
"""

import os
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import FastAPI, HTTPException

import rr_async as rr
from rr_async.client import Client

site = Client(
    os.environ.get("GATEWAY_URL", "http://127.0.0.1:8000"), token=os.environ.get("RR_ASYNC_TOKEN")
)


@asynccontextmanager
async def lifespan(app: FastAPI) -> AsyncIterator[None]:
    """The gateway must run when a worker starts. After that, it may come and go."""
    async with site:
        yield


app = FastAPI(lifespan=lifespan)


@app.get("/pallets/{uid}")
async def pallet(uid: str) -> dict[str, str | int]:
    """Say where a tag is, and read what is written on it."""
    try:
        place = await site.where(uid)
        if place is None or not place["present"]:
            raise HTTPException(404, "no reader sees that tag")
        data = await site.reader(place["reader"]).tag(uid).read()
    except ValueError as error:
        raise HTTPException(422, str(error)) from None
    except rr.RRError as error:
        raise HTTPException(503, str(error)) from None
    label = data.rstrip(b"\0").decode(errors="replace")
    return {"reader": place["reader"], "label": label, "worker": os.getpid()}

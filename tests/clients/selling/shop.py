"""A FastAPI app, which knows nothing of Tollmesh. Usage: PORT."""

import sys

import uvicorn
from fastapi import FastAPI, Request

app = FastAPI()


def airport(name: str, terminal: int = 1) -> dict[str, object]:
    return {"name": name, "terminal": terminal}


def add_tags(tags: list[str]) -> list[str]:
    return sorted(tags)


async def measure(request: Request) -> int:
    return sum([len(piece) async for piece in request.stream()])


app.add_api_route("/airports/{name}", airport)
app.add_api_route("/tags", add_tags, methods=["POST"], status_code=201)
app.add_api_route("/files", measure, methods=["PUT"])
uvicorn.run(app, host="127.0.0.1", port=int(sys.argv[1]))

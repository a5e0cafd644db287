"""Asks for a debate through OpenAI's SDK, whole and then streamed, and prints what came back as JSON.

Usage: API_KEY=… python chat.py BASE_URL QUESTION
"""

import json
import os
import sys

from openai import BadRequestError, OpenAI
from openai.types.chat import ChatCompletionMessageParam

base_url, question = sys.argv[1:]
client = OpenAI(base_url=base_url, api_key=os.environ["API_KEY"])
messages: list[ChatCompletionMessageParam] = [{"role": "user", "content": question}]

whole = client.chat.completions.create(model="debate", messages=messages, temperature=0.7)
chunks = list(
    client.chat.completions.create(
        model="debate", messages=messages, stream=True, stream_options={"include_usage": True}
    )
)
deltas = [choice.delta for chunk in chunks for choice in chunk.choices]
refused = None
try:
    client.chat.completions.create(model="debate", messages=messages, n=2)
except BadRequestError as error:
    refused = error.param

report = {
    "models": [model.id for model in client.models.list()],
    "verdicts": [whole.choices[0].message.content, "".join(delta.content or "" for delta in deltas)],
    "tokens": [usage and usage.total_tokens for usage in (whole.usage, chunks[-1].usage)],
    "reasoning": "".join(getattr(delta, "reasoning_content", "") for delta in deltas),
    "refused": refused,
}
print(json.dumps(report))

"""Asks one question with OpenAI's own client, whole and then streamed. It reads its usual variables."""

import json

from openai import OpenAI

completions = OpenAI().chat.completions
# For a model that it knows, the server would download a tokenizer.
asked = {"model": "local", "messages": [{"role": "user", "content": "ping"}]}
whole = completions.create(**asked).choices[0].message.content
pieces = [chunk.choices[0].delta.content or "" for chunk in completions.create(**asked, stream=True)]
print(json.dumps([whole, "".join(pieces)]))

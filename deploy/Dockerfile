# LiteLLM's official image with the plugin. Build from the root of the checkout.
ARG LITELLM_IMAGE=litellm/litellm:latest
FROM ${LITELLM_IMAGE}

# The image's environment has no pip.
COPY --from=astral/uv:latest /uv /usr/local/bin/uv
RUN --mount=target=/src uv pip install --no-cache --python /app/.venv/bin/python /src

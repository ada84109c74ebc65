# The proxy of proxy_config.yaml, with Redis: docker compose -f deploy/compose.yaml up
services:
  proxy:
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [--config, /app/proxy_config.yaml, --port, "4000"]
    ports: ["127.0.0.1:4000:4000"]
    volumes: ["../proxy_config.yaml:/app/proxy_config.yaml:ro"]
    environment:
      LITELLM_MASTER_KEY: ${LITELLM_MASTER_KEY:?choose a key that starts with sk-}
      REDIS_URL: redis://redis:6379/0
      OPENAI_API_KEY:
      ANTHROPIC_API_KEY:
      GEMINI_API_KEY:
      GROQ_API_KEY:
    depends_on: [redis]

  redis:
    image: redis:7
    command: [redis-server, --appendonly, "yes"]
    volumes: ["redis:/data"]

volumes:
  redis:

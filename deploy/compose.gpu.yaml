# docker compose -f compose.yaml -f compose.gpu.yaml up -d --build
services:
  apneastream:
    build:
      target: gpu
    deploy:
      resources:
        reservations:
          devices:
            - {driver: nvidia, count: 1, capabilities: [gpu]}

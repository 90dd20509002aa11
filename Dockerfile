FROM python:3.11-slim AS build
COPY . /source
RUN python -m venv /opt/capbroker \
    && /opt/capbroker/bin/pip install --no-cache-dir --constraint /source/constraints.txt /source

FROM python:3.11-slim
COPY --from=build /opt/capbroker /opt/capbroker
# A new volume takes its owner from /data.
RUN useradd --uid 10001 --user-group --no-create-home capbroker \
    && install --directory --owner capbroker --group capbroker /data
ENV PATH=/opt/capbroker/bin:$PATH
USER 10001
WORKDIR /data
ENTRYPOINT ["capbroker"]
CMD ["--help"]

# From the top of the checkout: docker build -f deploy/Dockerfile -t quath .
FROM python:3.11-slim AS build
RUN python -m venv /opt/quath
WORKDIR /source
COPY requirements.txt .
# The last two are the `pkcs11` extra, pinned as in tests/requirements.txt.
RUN /opt/quath/bin/pip install --no-cache-dir -r requirements.txt \
    asn1crypto==1.5.1 python-pkcs11==0.10.1
COPY . .
RUN /opt/quath/bin/pip install --no-cache-dir --no-deps .

FROM python:3.11-slim
RUN useradd --system --uid 10001 --user-group quath \
    && install -d -o quath -g quath -m 700 /var/lib/quath
COPY --from=build /opt/quath /opt/quath
ENV PATH=/opt/quath/bin:$PATH QUATH_HOME=/var/lib/quath
USER quath
WORKDIR /var/lib/quath
VOLUME /var/lib/quath
EXPOSE 8000
ENTRYPOINT ["quath"]
CMD ["serve", "--bind", "0.0.0.0:8000"]

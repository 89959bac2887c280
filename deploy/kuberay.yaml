# apneastream on KubeRay 1.4 or later. See docs/cluster.md. This file has not been applied to a real cluster.
#
#   docker build -f deploy/Dockerfile --build-arg EXTRAS=[cluster] -t apneastream:cluster .
#   kubectl create secret generic apneastream --from-file=mqtt-password \
#     --from-literal=http-token="$(openssl rand -hex 24)" --from-literal=ray-token="$(openssl rand -hex 32)"
#   kubectl apply -f deploy/kuberay.yaml
#
# Push the image where your nodes can pull it, and set the broker's URL below. To grow, raise `replicas`
# and `workers`, apply, and restart the coordinator.
apiVersion: v1
kind: ConfigMap
metadata:
  name: apneastream
data:
  config.toml: |
    [mqtt]
    url = "mqtt://mosquitto:1884"
    username = "apneastream"

    [cluster]
    workers = 2

    [service]
    keep_nights_open = true

    [http]
    allowed_hosts = ["apneastream"]
---
apiVersion: ray.io/v1
kind: RayCluster
metadata:
  name: apneastream
spec:
  headGroupSpec:
    rayStartParams:
      num-cpus: "0"
      include-dashboard: "false"
    template:
      spec:
        securityContext: &unprivileged
          runAsNonRoot: true
          runAsUser: 10001
        containers:
          - name: ray-head
            image: apneastream:cluster
            ports:
              - {name: gcs, containerPort: 6379}
            env: &environment
              - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
              - {name: RAY_AUTH_MODE, value: token}
              - name: RAY_AUTH_TOKEN
                valueFrom: {secretKeyRef: {name: apneastream, key: ray-token}}
              - name: APNEASTREAM_HTTP_TOKEN
                valueFrom: {secretKeyRef: {name: apneastream, key: http-token}}
              - name: APNEASTREAM_MQTT_PASSWORD
                valueFrom: {secretKeyRef: {name: apneastream, key: mqtt-password}}
            resources:
              requests: {cpu: 500m, memory: 2Gi}
              limits: {memory: 2Gi}
            # KubeRay's own probes need wget, which the image lacks.
            readinessProbe: {tcpSocket: {port: 6379}}
            livenessProbe: {tcpSocket: {port: 6379}, initialDelaySeconds: 60}
  workerGroupSpecs:
    - groupName: engines
      # One more than `workers`, so that the beds of a lost pod resume without waiting for a new one.
      replicas: 3
      minReplicas: 0
      maxReplicas: 1000
      rayStartParams:
        num-cpus: "1"
        node-manager-port: "6380"
        object-store-memory: "200000000"
      template:
        spec:
          securityContext: *unprivileged
          affinity:
            podAntiAffinity:
              preferredDuringSchedulingIgnoredDuringExecution:
                - weight: 100
                  podAffinityTerm:
                    topologyKey: kubernetes.io/hostname
                    labelSelector: {matchLabels: {app: apneastream-coordinator}}
          containers:
            - name: ray-worker
              image: apneastream:cluster
              env: *environment
              resources:
                requests: {cpu: 1500m, memory: 3Gi}
                limits: {memory: 3Gi}
              readinessProbe: {tcpSocket: {port: 6380}}
              livenessProbe: {tcpSocket: {port: 6380}, initialDelaySeconds: 60}
---
# The coordinator joins Ray as a node without CPUs, so the state is on its volume and never with a worker.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: apneastream-coordinator
spec:
  serviceName: apneastream
  replicas: 1
  selector:
    matchLabels: {app: apneastream-coordinator}
  template:
    metadata:
      labels: {app: apneastream-coordinator}
    spec:
      terminationGracePeriodSeconds: 120
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        fsGroup: 10001
      containers:
        - name: coordinator
          image: apneastream:cluster
          command: [bash, -c]
          args:
            - >-
              ray start --address=apneastream-head-svc:6379 --num-cpus=0 --object-store-memory=500000000 &&
              exec apneastream run --cluster=apneastream-head-svc:6379 --config=/etc/apneastream/config.toml
              --state=/state --http=0.0.0.0:8080
          env:
            - {name: RAY_USAGE_STATS_ENABLED, value: "0"}
            - {name: RAY_AUTH_MODE, value: token}
            - name: RAY_AUTH_TOKEN
              valueFrom: {secretKeyRef: {name: apneastream, key: ray-token}}
            - name: APNEASTREAM_HTTP_TOKEN
              valueFrom: {secretKeyRef: {name: apneastream, key: http-token}}
            - name: APNEASTREAM_MQTT_PASSWORD
              valueFrom: {secretKeyRef: {name: apneastream, key: mqtt-password}}
          ports:
            - {name: http, containerPort: 8080}
          readinessProbe: {tcpSocket: {port: http}}
          resources:
            requests: {cpu: "1", memory: 3Gi}
            limits: {memory: 3Gi}
          volumeMounts:
            - {name: state, mountPath: /state}
            - {name: config, mountPath: /etc/apneastream, readOnly: true}
            - {name: shared-memory, mountPath: /dev/shm}
      volumes:
        - name: config
          configMap: {name: apneastream}
        - name: shared-memory
          emptyDir: {medium: Memory}
  volumeClaimTemplates:
    - metadata:
        name: state
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 200Gi}
---
# The ward view, and /api/targets for Prometheus's http_sd_configs.
apiVersion: v1
kind: Service
metadata:
  name: apneastream
spec:
  selector: {app: apneastream-coordinator}
  ports:
    - {name: http, port: 8080, targetPort: http}

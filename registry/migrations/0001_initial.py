import uuid

import django.db.models.deletion
import django.db.models.functions.text
import django.utils.timezone
from django.conf import settings
from django.db import migrations, models

import registry.models.events
import registry.models.fields


class Migration(migrations.Migration):
    initial = True

    dependencies = []

    operations = [
        migrations.CreateModel(
            name="Administrator",
            fields=[
                ("password", models.CharField(max_length=128, verbose_name="password")),
                (
                    "last_login",
                    models.DateTimeField(blank=True, null=True, verbose_name="last login"),
                ),
                ("id", models.UUIDField(editable=False, primary_key=True, serialize=False)),
                ("name", models.CharField(max_length=200, unique=True)),
                (
                    "role",
                    models.CharField(
                        choices=[
                            ("owner", "Owner"),
                            ("registrar", "Registrar"),
                            ("auditor", "Auditor"),
                        ],
                        max_length=16,
                    ),
                ),
                ("is_active", models.BooleanField(default=True)),
                ("holds_own_key", models.BooleanField(default=False)),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("second_factor_since", models.DateTimeField(null=True)),
                ("last_code_step", models.BigIntegerField(db_default=0, default=0)),
            ],
        ),
        migrations.CreateModel(
            name="AttemptCount",
            fields=[
                ("key", models.CharField(max_length=128, primary_key=True, serialize=False)),
                ("count", models.PositiveIntegerField(default=0)),
                ("until", models.DateTimeField(db_index=True)),
            ],
        ),
        migrations.CreateModel(
            name="Client",
            fields=[
                ("id", models.UUIDField(editable=False, primary_key=True, serialize=False)),
                ("name", models.CharField(max_length=200)),
                ("serial", models.CharField(blank=True, max_length=200)),
                ("model", models.CharField(blank=True, max_length=200)),
                ("location", models.CharField(blank=True, max_length=200)),
                ("registered_at", models.DateTimeField(default=django.utils.timezone.now)),
                (
                    "state",
                    models.CharField(
                        choices=[
                            ("active", "Active"),
                            ("suspended", "Suspended"),
                            ("deregistered", "Deregistered"),
                        ],
                        default="active",
                        max_length=12,
                    ),
                ),
                (
                    "suite",
                    models.SmallIntegerField(
                        choices=[
                            (1, "ml-dsa-44"),
                            (3, "ml-dsa-65"),
                            (5, "ml-dsa-87"),
                            (17, "slh-dsa-128s"),
                            (33, "slh-dsa-128f"),
                            (35, "slh-dsa-192f"),
                            (37, "slh-dsa-256f"),
                        ]
                    ),
                ),
                ("key_origin", models.CharField(max_length=8)),
                ("key_installed_at", registry.models.fields.UnixTimeField()),
                ("key_share", models.FloatField()),
                ("claimed", models.BooleanField(default=False)),
                ("protocol_time", models.BigIntegerField(default=0)),
                ("reenrolments", models.BigIntegerField(default=0)),
                ("cycle_ordered", models.BooleanField(default=False)),
                (
                    "wanted_suite",
                    models.SmallIntegerField(
                        choices=[
                            (1, "ml-dsa-44"),
                            (3, "ml-dsa-65"),
                            (5, "ml-dsa-87"),
                            (17, "slh-dsa-128s"),
                            (33, "slh-dsa-128f"),
                            (35, "slh-dsa-192f"),
                            (37, "slh-dsa-256f"),
                        ],
                        null=True,
                    ),
                ),
                ("reprieved_until", registry.models.fields.UnixTimeField(null=True)),
                ("token_epoch", models.BigIntegerField(default=0)),
                ("stamp_minute", models.BigIntegerField(default=0)),
                ("stamps_in_minute", models.IntegerField(default=0)),
                ("version", models.BigIntegerField(default=0)),
                (
                    "key_phase",
                    models.CharField(
                        choices=[
                            ("fresh", "Fresh"),
                            ("due", "Due"),
                            ("expired", "Expired"),
                            ("lapsed", "Lapsed"),
                        ],
                        default="fresh",
                        max_length=8,
                    ),
                ),
                ("last_contact_at", registry.models.fields.UnixTimeField(null=True)),
                (
                    "last_refusal",
                    models.SmallIntegerField(
                        choices=[
                            (1, "WRONG_TIME"),
                            (2, "CYCLE_REQUIRED"),
                            (3, "PERMISSION_DENIED"),
                            (4, "SUSPENDED"),
                            (5, "DEREGISTERED"),
                            (6, "ID_TAKEN"),
                            (7, "KEY_REUSED"),
                            (8, "SUITE_TOO_WEAK"),
                            (9, "KEY_LAPSED"),
                            (10, "BAD_FIELD"),
                            (11, "TOO_FAST"),
                        ],
                        null=True,
                    ),
                ),
                ("last_refusal_at", registry.models.fields.UnixTimeField(null=True)),
                ("clone_suspected_at", registry.models.fields.UnixTimeField(null=True)),
                (
                    "registered_by",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="clients",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
            options={
                "verbose_name": "device",
            },
        ),
        migrations.CreateModel(
            name="Channel",
            fields=[
                (
                    "id",
                    models.UUIDField(
                        default=uuid.uuid4, editable=False, primary_key=True, serialize=False
                    ),
                ),
                ("name", models.CharField(max_length=200, unique=True)),
                (
                    "medium",
                    models.CharField(
                        choices=[("email", "E-mail"), ("webhook", "Webhook")], max_length=8
                    ),
                ),
                ("address", models.TextField()),
                ("kinds", models.TextField()),
                ("digest_every", models.PositiveBigIntegerField(default=0)),
                ("last_digest_at", models.DateTimeField(null=True)),
                ("last_sent_at", models.DateTimeField(null=True)),
                ("next_try_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("failures", models.PositiveIntegerField(default=0)),
                ("error", models.TextField(blank=True)),
            ],
        ),
        migrations.CreateModel(
            name="Key",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("digest", models.BinaryField(unique=True)),
                ("fingerprint", models.CharField(db_index=True, max_length=64)),
                (
                    "suite",
                    models.PositiveSmallIntegerField(
                        choices=[
                            (1, "ml-dsa-44"),
                            (3, "ml-dsa-65"),
                            (5, "ml-dsa-87"),
                            (17, "slh-dsa-128s"),
                            (33, "slh-dsa-128f"),
                            (35, "slh-dsa-192f"),
                            (37, "slh-dsa-256f"),
                        ]
                    ),
                ),
                ("raw", models.BinaryField()),
                ("origin", models.CharField(blank=True, max_length=8)),
                ("installed_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("retired_at", models.DateTimeField(null=True)),
            ],
        ),
        migrations.CreateModel(
            name="Group",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("name", models.CharField(max_length=200, unique=True)),
                ("token_lifetime", models.PositiveBigIntegerField(default=3600)),
                ("key_lifetime", models.PositiveBigIntegerField(default=7776000)),
                ("first_cycle", models.BooleanField(default=True)),
                ("cycle_grace", models.PositiveBigIntegerField(default=31536000, null=True)),
                ("claim_window", models.PositiveBigIntegerField(default=2592000, null=True)),
                ("stamps_per_minute", models.PositiveIntegerField(default=60)),
                ("warning_period", models.PositiveBigIntegerField(default=1209600)),
                ("silent_after", models.PositiveBigIntegerField(default=604800, null=True)),
                ("audit_every_use", models.BooleanField(default=False)),
            ],
        ),
        migrations.CreateModel(
            name="Heartbeat",
            fields=[
                ("name", models.CharField(max_length=64, primary_key=True, serialize=False)),
                ("finished_at", models.DateTimeField()),
            ],
        ),
        migrations.CreateModel(
            name="Identity",
            fields=[
                ("id", models.UUIDField(primary_key=True, serialize=False)),
            ],
        ),
        migrations.CreateModel(
            name="IssuedSize",
            fields=[
                ("size", models.BigIntegerField(primary_key=True, serialize=False)),
            ],
        ),
        migrations.CreateModel(
            name="Job",
            fields=[
                ("name", models.CharField(max_length=32, primary_key=True, serialize=False)),
                ("position", models.BigIntegerField(default=0)),
                ("next_try_at", models.DateTimeField(null=True)),
                ("error", models.TextField(blank=True)),
            ],
        ),
        migrations.CreateModel(
            name="Node",
            fields=[
                (
                    "pk",
                    models.CompositePrimaryKey(
                        "level",
                        "start",
                        blank=True,
                        editable=False,
                        primary_key=True,
                        serialize=False,
                    ),
                ),
                ("level", models.SmallIntegerField()),
                ("start", models.BigIntegerField()),
                ("digest", models.BinaryField()),
            ],
        ),
        migrations.CreateModel(
            name="PeopleLock",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("changes", models.PositiveBigIntegerField(default=0)),
            ],
        ),
        migrations.CreateModel(
            name="Seal",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("checkpoint", models.TextField()),
                ("checked_at", models.DateTimeField(null=True)),
                ("alarm", models.TextField(blank=True)),
                ("alarm_event_id", models.BigIntegerField(null=True)),
                ("archiving_below", models.BigIntegerField(default=0)),
            ],
        ),
        migrations.CreateModel(
            name="Secret",
            fields=[
                ("name", models.CharField(max_length=200, primary_key=True, serialize=False)),
                ("sealed", models.BinaryField()),
            ],
        ),
        migrations.CreateModel(
            name="Service",
            fields=[
                (
                    "id",
                    models.UUIDField(
                        default=uuid.uuid4, editable=False, primary_key=True, serialize=False
                    ),
                ),
                ("name", models.CharField(max_length=200, unique=True)),
                ("is_active", models.BooleanField(default=True)),
                ("secret_hash", models.BinaryField()),
                ("old_secret_hash", models.BinaryField(null=True)),
                ("old_secret_expires_at", registry.models.fields.UnixTimeField(null=True)),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
            ],
        ),
        migrations.CreateModel(
            name="Unsealed",
            fields=[
                ("first", models.BigIntegerField(primary_key=True, serialize=False)),
                ("last", models.BigIntegerField()),
            ],
        ),
        migrations.CreateModel(
            name="Batch",
            fields=[
                (
                    "id",
                    models.UUIDField(
                        default=uuid.uuid4, editable=False, primary_key=True, serialize=False
                    ),
                ),
                ("name", models.CharField(max_length=200)),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("issue", models.PositiveIntegerField(default=1)),
                (
                    "created_by",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Hold",
            fields=[
                (
                    "client",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.PROTECT,
                        primary_key=True,
                        related_name="hold",
                        serialize=False,
                        to="registry.client",
                    ),
                ),
                ("restored_at", registry.models.fields.UnixTimeField()),
                (
                    "doubt",
                    models.CharField(
                        blank=True,
                        choices=[
                            ("", "Nothing is known against it."),
                            (
                                "may_have_cycled",
                                "Its key was due to be replaced. If it was, re-enrol.",
                            ),
                            ("suspended", "It was suspended after the backup."),
                            (
                                "deregistered",
                                "It was deregistered after the backup. Deregister it again.",
                            ),
                            (
                                "reenrolled",
                                "It was re-enrolled after the backup. Resume it if that was meant.",
                            ),
                        ],
                        max_length=16,
                    ),
                ),
                ("mark", models.BigIntegerField()),
            ],
        ),
        migrations.CreateModel(
            name="CloneWatch",
            fields=[
                (
                    "key",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.CASCADE,
                        primary_key=True,
                        related_name="+",
                        serialize=False,
                        to="registry.key",
                    ),
                ),
                ("told_time", models.BigIntegerField()),
                ("told_at", models.FloatField()),
                ("score", models.PositiveIntegerField(default=0)),
            ],
        ),
        migrations.AddField(
            model_name="client",
            name="key",
            field=models.OneToOneField(
                on_delete=django.db.models.deletion.PROTECT, related_name="+", to="registry.key"
            ),
        ),
        migrations.AddField(
            model_name="client",
            name="previous_key",
            field=models.ForeignKey(
                db_index=False,
                null=True,
                on_delete=django.db.models.deletion.PROTECT,
                related_name="+",
                to="registry.key",
            ),
        ),
        migrations.AddField(
            model_name="administrator",
            name="key",
            field=models.OneToOneField(
                null=True,
                on_delete=django.db.models.deletion.PROTECT,
                related_name="+",
                to="registry.key",
            ),
        ),
        migrations.CreateModel(
            name="Event",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("time", models.DateTimeField(db_index=True)),
                ("action", models.CharField(max_length=64)),
                ("outcome", models.CharField(max_length=32)),
                ("actor_kind", models.CharField(max_length=16)),
                ("actor_id", models.CharField(blank=True, max_length=64)),
                ("actor_name", models.TextField(blank=True)),
                ("subject_kind", models.CharField(max_length=16)),
                ("subject_id", models.CharField(blank=True, max_length=64)),
                ("subject_name", models.TextField(blank=True)),
                ("request_id", models.CharField(max_length=32)),
                ("source", models.CharField(blank=True, max_length=64)),
                ("reason", models.TextField(blank=True)),
                ("details", models.TextField()),
                ("tag", registry.models.events.TagField()),
            ],
            options={
                "indexes": [
                    models.Index(fields=["subject_id", "time"], name="event_by_subject"),
                    models.Index(
                        condition=models.Q(("actor_kind", "administrator")),
                        fields=["actor_id", "time"],
                        name="event_by_administrator",
                    ),
                    models.Index(
                        condition=models.Q(("action", "client.stamp"), _negated=True),
                        fields=["action", "time"],
                        name="event_by_action",
                    ),
                    models.Index(
                        condition=models.Q(
                            models.Q(("action", "client.stamp"), _negated=True),
                            models.Q(("action", "token.check"), _negated=True),
                            models.Q(("action", "token.count"), _negated=True),
                            models.Q(("action", "audit.read"), _negated=True),
                        ),
                        fields=["time"],
                        name="event_not_routine",
                    ),
                    models.Index(
                        condition=models.Q(
                            models.Q(("outcome", "success"), _negated=True),
                            models.Q(("outcome", "active"), _negated=True),
                        ),
                        fields=["outcome", "time"],
                        name="event_by_outcome",
                    ),
                    models.Index(
                        condition=models.Q(
                            models.Q(("outcome", "success"), _negated=True),
                            models.Q(("outcome", "active"), _negated=True),
                        ),
                        fields=["time"],
                        name="event_not_a_success",
                    ),
                ],
            },
        ),
        migrations.AddField(
            model_name="client",
            name="group",
            field=models.ForeignKey(
                on_delete=django.db.models.deletion.PROTECT,
                related_name="clients",
                to="registry.group",
            ),
        ),
        migrations.AddField(
            model_name="key",
            name="owner",
            field=models.ForeignKey(
                null=True,
                on_delete=django.db.models.deletion.PROTECT,
                related_name="keys",
                to="registry.identity",
            ),
        ),
        migrations.CreateModel(
            name="Invitation",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("digest", models.BinaryField(unique=True)),
                (
                    "purpose",
                    models.CharField(
                        choices=[
                            ("first_owner", "First Owner"),
                            ("join", "Join"),
                            ("reset", "Reset"),
                        ],
                        max_length=16,
                    ),
                ),
                ("name", models.CharField(blank=True, max_length=200)),
                (
                    "role",
                    models.CharField(
                        choices=[
                            ("owner", "Owner"),
                            ("registrar", "Registrar"),
                            ("auditor", "Auditor"),
                        ],
                        max_length=16,
                    ),
                ),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("expires_at", models.DateTimeField()),
                (
                    "administrator",
                    models.OneToOneField(
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
                (
                    "invited_by",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Leaf",
            fields=[
                ("position", models.BigIntegerField(primary_key=True, serialize=False)),
                ("digest", models.BinaryField()),
                ("tag", models.BinaryField()),
                (
                    "event",
                    models.OneToOneField(
                        db_constraint=False,
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        to="registry.event",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Notice",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("message_id", models.UUIDField(default=uuid.uuid4)),
                (
                    "kind",
                    models.CharField(
                        choices=[
                            ("key.expired", "Keys that have expired"),
                            ("key.lapsing", "Keys that are about to lapse"),
                            ("key.lapsed", "Keys that have lapsed"),
                            ("device.unclaimed", "Credentials that were never claimed"),
                            ("device.silent", "Devices that have gone silent"),
                            ("device.clone_suspected", "Suspected clones"),
                            ("audit.alarm", "Audit trail alarms"),
                            ("audit.checkpoint", "Audit trail checkpoints"),
                            ("channel.test", "Test notices"),
                        ],
                        max_length=32,
                    ),
                ),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("body", models.TextField()),
                ("attempts", models.PositiveIntegerField(default=0)),
                (
                    "channel",
                    models.ForeignKey(
                        db_constraint=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="notices",
                        to="registry.channel",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Noticed",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "kind",
                    models.CharField(
                        choices=[
                            ("key.expired", "Keys that have expired"),
                            ("key.lapsing", "Keys that are about to lapse"),
                            ("key.lapsed", "Keys that have lapsed"),
                            ("device.unclaimed", "Credentials that were never claimed"),
                            ("device.silent", "Devices that have gone silent"),
                            ("device.clone_suspected", "Suspected clones"),
                            ("audit.alarm", "Audit trail alarms"),
                            ("audit.checkpoint", "Audit trail checkpoints"),
                            ("channel.test", "Test notices"),
                        ],
                        max_length=32,
                    ),
                ),
                ("since", models.FloatField()),
                (
                    "client",
                    models.ForeignKey(
                        db_index=False,
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to="registry.client",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Permission",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("code", models.CharField(max_length=15, unique=True)),
                ("scopes", models.TextField()),
                (
                    "clients",
                    models.ManyToManyField(related_name="permissions", to="registry.client"),
                ),
                ("groups", models.ManyToManyField(related_name="permissions", to="registry.group")),
            ],
            options={
                "verbose_name": "permission code",
            },
        ),
        migrations.CreateModel(
            name="RecoveryCode",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("digest", models.BinaryField(unique=True)),
                (
                    "administrator",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="recovery_codes",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="SeenRefusal",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("digest", models.BinaryField(unique=True)),
                (
                    "key",
                    models.ForeignKey(
                        null=True,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="registry.key",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="ServerKey",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "suite",
                    models.PositiveSmallIntegerField(
                        choices=[
                            (1, "ml-dsa-44"),
                            (3, "ml-dsa-65"),
                            (5, "ml-dsa-87"),
                            (17, "slh-dsa-128s"),
                            (33, "slh-dsa-128f"),
                            (35, "slh-dsa-192f"),
                            (37, "slh-dsa-256f"),
                        ]
                    ),
                ),
                ("current", models.BooleanField(default=True)),
                ("endorsement", models.BinaryField(null=True)),
                (
                    "key",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="registry.key",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Crossing",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("endorsement", models.BinaryField()),
                (
                    "endorsed",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="registry.serverkey",
                    ),
                ),
                (
                    "endorser",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="+",
                        to="registry.serverkey",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Tally",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                (
                    "kind",
                    models.CharField(
                        choices=[
                            ("check", "Check"),
                            ("rejection", "Rejection"),
                            ("exchange", "Exchange"),
                        ],
                        max_length=16,
                    ),
                ),
                ("start", models.DateTimeField()),
                ("subject", models.CharField(blank=True, max_length=64)),
                ("detail", models.CharField(blank=True, max_length=64)),
                ("outcome", models.CharField(max_length=32)),
                ("count", models.PositiveBigIntegerField()),
                ("recorded", models.PositiveBigIntegerField(db_default=0)),
            ],
            options={
                "indexes": [
                    models.Index(
                        condition=models.Q(("count__gt", models.F("recorded"))),
                        fields=["kind", "start"],
                        name="tally_unrecorded",
                    )
                ],
                "constraints": [
                    models.UniqueConstraint(
                        fields=("kind", "start", "subject", "detail", "outcome"),
                        name="one_tally_a_period",
                    )
                ],
            },
        ),
        migrations.CreateModel(
            name="Token",
            fields=[
                (
                    "id",
                    models.BigAutoField(
                        auto_created=True, primary_key=True, serialize=False, verbose_name="ID"
                    ),
                ),
                ("token_hash", models.BinaryField(unique=True)),
                ("preview_hash", models.BinaryField()),
                ("protocol_time", models.BigIntegerField()),
                ("permissions", models.BinaryField()),
                ("epoch", models.BigIntegerField()),
                ("issued_at", registry.models.fields.UnixTimeField()),
                ("expires_at", registry.models.fields.UnixTimeField(db_index=True)),
                ("revoked", models.BooleanField(default=False)),
                (
                    "client",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="tokens",
                        to="registry.client",
                    ),
                ),
                (
                    "key",
                    models.ForeignKey(
                        db_constraint=False,
                        db_index=False,
                        on_delete=django.db.models.deletion.DO_NOTHING,
                        related_name="+",
                        to="registry.key",
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="Upload",
            fields=[
                (
                    "id",
                    models.UUIDField(
                        default=uuid.uuid4, editable=False, primary_key=True, serialize=False
                    ),
                ),
                ("created_at", models.DateTimeField(default=django.utils.timezone.now)),
                ("content", models.BinaryField()),
                (
                    "administrator",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.CASCADE,
                        related_name="+",
                        to=settings.AUTH_USER_MODEL,
                    ),
                ),
            ],
        ),
        migrations.CreateModel(
            name="BatchMember",
            fields=[
                (
                    "client",
                    models.OneToOneField(
                        on_delete=django.db.models.deletion.PROTECT,
                        primary_key=True,
                        related_name="batch_member",
                        serialize=False,
                        to="registry.client",
                    ),
                ),
                ("row", models.PositiveIntegerField()),
                ("likeness", models.CharField(blank=True, max_length=64)),
                ("reenrolments", models.PositiveBigIntegerField(default=0)),
                (
                    "batch",
                    models.ForeignKey(
                        on_delete=django.db.models.deletion.PROTECT,
                        related_name="members",
                        to="registry.batch",
                    ),
                ),
            ],
        ),
        migrations.AddConstraint(
            model_name="administrator",
            constraint=models.UniqueConstraint(
                django.db.models.functions.text.Lower("name"), name="one_administrator_a_name"
            ),
        ),
        migrations.AddIndex(
            model_name="client",
            index=models.Index(fields=["name", "id"], name="device_by_name"),
        ),
        migrations.AddConstraint(
            model_name="client",
            constraint=models.UniqueConstraint(
                condition=models.Q(
                    models.Q(("serial", ""), _negated=True),
                    models.Q(("state", "deregistered"), _negated=True),
                ),
                fields=("serial",),
                name="one_device_a_serial",
            ),
        ),
        migrations.AddConstraint(
            model_name="noticed",
            constraint=models.UniqueConstraint(
                fields=("client", "kind"), name="one_noticed_a_kind"
            ),
        ),
        migrations.AddConstraint(
            model_name="serverkey",
            constraint=models.UniqueConstraint(
                condition=models.Q(("current", True)),
                fields=("suite",),
                name="one_server_key_a_suite",
            ),
        ),
        migrations.AddConstraint(
            model_name="crossing",
            constraint=models.UniqueConstraint(
                fields=("endorser", "endorsed"), name="one_crossing_a_pair"
            ),
        ),
        migrations.AddConstraint(
            model_name="token",
            constraint=models.UniqueConstraint(
                fields=("client", "protocol_time", "key"), name="one_token_a_key_and_time"
            ),
        ),
    ]

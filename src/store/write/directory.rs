//! Carries out a device's operations on the resource directory (RFC 9176), inside the slow path's transaction.

use sqlx::PgConnection;

use super::{bindings, commands, topics};
use crate::{
    broker::{
        Binding, BindingKind, BrokerError, DirectoryOp, Effect, MAX_LINKS_TO_TOPIC, Registration, Usage,
        Write, WriteError, WriteOutcome, WriteResult, WriteSet,
    },
    model::identity::{SessionId, TenantId},
    policy::Permit,
    store::{
        postgres::statement::{Scalar, Statement, statements},
        read::{queues, registrations},
    },
    util::{random, time::Timestamp},
};

statements! {
    const SELECT_TENANT: Scalar<i64> = "SELECT tenant_id FROM registrations WHERE id = $1";

    /// Gives device `$1` of tenant `$2` the registration `$3` with the name `$4` and the links `$5`, or replaces the
    /// links of the one that it has. [`UPDATE_PARAMETERS`] always follows, and fills in the other columns.
    const UPSERT_LINKS: Statement = "
        INSERT INTO registrations (device_id, tenant_id, id, name, links, session, lifetime, expires, source, attributes)
        VALUES ($1, $2, $3, $4, $5, 0, 0, 0, '', '') ON CONFLICT (device_id) DO UPDATE SET links = excluded.links";

    const UPDATE_PARAMETERS: Statement = "
        UPDATE registrations SET session = $2, lifetime = $3, expires = $4, base = $5, source = $6, attributes = $7
        WHERE device_id = $1";

    const DELETE_OF_DEVICES: Scalar<i64> = "DELETE FROM registrations WHERE device_id = ANY ($1) RETURNING session";
}

/// What [`run`] has done.
pub struct DirectoryResult {
    pub result: WriteResult,
    /// How many bindings it had to count, as a measure of its cost.
    pub counted_bindings: usize,
}

/// Carries out `operation`, which is the change of `write` and came from `session`. The write set must hold no
/// changes that are not yet stored.
pub async fn run(
    connection: &mut PgConnection,
    write: &Write,
    session: SessionId,
    operation: &DirectoryOp,
    write_set: &mut WriteSet,
    now: Timestamp,
) -> sqlx::Result<DirectoryResult> {
    let owner = &write.permit;
    // A tenant without a usage row has been removed.
    if !write_set.usage.contains_key(&owner.tenant()) {
        return Ok(DirectoryResult { result: BrokerError::NoRegistration.into(), counted_bindings: 0 });
    }
    let mut device = DeviceEntry { connection, owner, write_set, effects: vec![], counted_bindings: 0, now };
    let outcome = match operation {
        DirectoryOp::Register { parameters, links, bindings } => {
            let earlier = device.live_registration().await?;
            let id =
                earlier.as_ref().map_or_else(|| i64::from_be_bytes(random::bytes()), |earlier| earlier.id);
            let blank = Registration::new(id, &owner.access().principal().name, links);
            match blank.refresh(parameters, session, now) {
                Ok(new) => {
                    device.register(write, earlier.map(|earlier| earlier.session), new, bindings).await?
                }
                Err(error) => Err(error.into()),
            }
        }
        DirectoryOp::Refresh { id, parameters } => match device.registration_with_id(*id).await? {
            Ok(earlier) => {
                let earlier_session = earlier.session;
                match earlier.refresh(parameters, session, now) {
                    Ok(new) => {
                        device.save_parameters(&new).await?;
                        Ok(device.report_registered(Some(earlier_session), new).await?)
                    }
                    Err(error) => Err(error.into()),
                }
            }
            Err(error) => Err(error.into()),
        },
        DirectoryOp::Unregister { id } => match device.registration_with_id(*id).await? {
            Ok(_) => {
                device.unregister().await?;
                Ok(WriteOutcome::Removed)
            }
            Err(error) => Err(error.into()),
        },
        DirectoryOp::NextCommand { answered, skipped_links, woke_at } => {
            if let Some(command) = answered {
                let usage = usage_of(device.write_set, owner);
                commands::mark_answered(device.connection, owner, *command, usage).await?;
            }
            let next = queues::next_command(
                device.connection,
                owner.device(),
                session,
                skipped_links,
                *woke_at,
                now,
            )
            .await?;
            Ok(WriteOutcome::NextCommand(next.map(Box::new)))
        }
    };
    let result = WriteResult { outcome, effects: device.effects };
    Ok(DirectoryResult { result, counted_bindings: device.counted_bindings })
}

/// Removes the registrations of the tenant's devices, with their bindings and queues.
pub async fn unregister(
    connection: &mut PgConnection,
    tenant: TenantId,
    devices: &[i64],
    usage: &mut Usage,
) -> sqlx::Result<Vec<Effect>> {
    bindings::delete_all(connection, tenant, devices, usage).await?;
    let sessions = DELETE_OF_DEVICES.query().bind(devices).fetch_all(connection).await?;
    Ok(sessions.into_iter().map(|session| Effect::Unregistered(tenant, SessionId(session as u64))).collect())
}

/// One device's entry in the directory, for the duration of one operation.
///
/// Where a method returns two nested results, the outer error is the database's and the inner one is the device's.
struct DeviceEntry<'a> {
    connection: &'a mut PgConnection,
    owner: &'a Permit,
    write_set: &'a mut WriteSet,
    effects: Vec<Effect>,
    counted_bindings: usize,
    now: Timestamp,
}

impl DeviceEntry<'_> {
    /// Returns the device's registration. One that has expired is removed, so that its queues do not come back with
    /// a new one.
    async fn live_registration(&mut self) -> sqlx::Result<Option<Registration>> {
        let registration = registrations::of_device(self.connection, self.owner.device().0).await?;
        if registration.as_ref().is_some_and(|registration| registration.expires <= self.now) {
            self.unregister().await?;
            return Ok(None);
        }
        Ok(registration)
    }

    /// Returns the device's registration if it has this id. Another tenant's registration counts as missing, so that
    /// the answer reveals nothing about it.
    async fn registration_with_id(&mut self, id: i64) -> sqlx::Result<Result<Registration, BrokerError>> {
        if let Some(registration) = self.live_registration().await?
            && registration.id == id
        {
            return Ok(Ok(registration));
        }
        let tenant = SELECT_TENANT.query().bind(id).fetch_optional(&mut *self.connection).await?;
        let is_same_tenant = tenant == Some(self.owner.tenant().0);
        Ok(Err(if is_same_tenant { BrokerError::ForeignRegistration } else { BrokerError::NoRegistration }))
    }

    async fn unregister(&mut self) -> sqlx::Result<()> {
        let usage = usage_of(self.write_set, self.owner);
        let effects =
            unregister(self.connection, self.owner.tenant(), &[self.owner.device().0], usage).await?;
        self.effects.extend(effects);
        Ok(())
    }

    /// Creates the topics that the links name, and stores the registration with its bindings.
    async fn register(
        &mut self,
        write: &Write,
        earlier_session: Option<SessionId>,
        new: Registration,
        requested: &[Binding],
    ) -> sqlx::Result<Result<WriteOutcome, WriteError>> {
        // Only actuators take commands, so only they get rows in `bindings`.
        let mut indexes = vec![];
        let mut topics = vec![];
        let mut targets = vec![];
        for (index, binding) in requested.iter().enumerate() {
            if let BindingKind::Actuator(target) = &binding.kind {
                indexes.push(index);
                topics.push(binding.permit.topic().as_str());
                targets.push(target.as_str());
            }
        }
        let check = bindings::check_limit(self.connection, self.owner, &topics).await?;
        self.counted_bindings = check.counted;
        if let Some(&index) = check.first_exceeding.and_then(|actuator| indexes.get(actuator)) {
            return Ok(Err(WriteError {
                cause: BrokerError::TooManyLinks(MAX_LINKS_TO_TOPIC),
                item: Some(index),
            }));
        }

        topics::load_into(self.connection, self.write_set, requested.iter().map(Binding::key).collect())
            .await?;
        match self.write_set.apply_all(write, self.now) {
            Ok(effects) => self.effects.extend(effects),
            Err(error) => return Ok(Err(error)),
        }
        topics::save_changed(self.connection, self.write_set, self.now).await?;

        UPSERT_LINKS
            .query()
            .bind(self.owner.device().0)
            .bind(self.owner.tenant().0)
            .bind(new.id)
            .bind(&new.name)
            .bind(&new.links)
            .execute(&mut *self.connection)
            .await?;
        self.save_parameters(&new).await?;
        let usage = usage_of(self.write_set, self.owner);
        bindings::replace(self.connection, self.owner, &topics, &targets, usage).await?;
        Ok(Ok(self.report_registered(earlier_session, new).await?))
    }

    async fn save_parameters(&mut self, new: &Registration) -> sqlx::Result<()> {
        let attributes =
            serde_json::to_string(&new.attributes).map_err(|error| sqlx::Error::Encode(error.into()))?;
        UPDATE_PARAMETERS
            .query()
            .bind(self.owner.device().0)
            .bind(new.session.0 as i64)
            .bind(i64::from(new.lifetime))
            .bind(new.expires.0)
            .bind(&new.base)
            .bind(&new.source)
            .bind(attributes)
            .execute(&mut *self.connection)
            .await?;
        Ok(())
    }

    /// Adds the effects that move the registration from its earlier session to the new one, and makes the outcome.
    async fn report_registered(
        &mut self,
        earlier_session: Option<SessionId>,
        new: Registration,
    ) -> sqlx::Result<WriteOutcome> {
        let tenant = self.owner.tenant();
        if let Some(session) = earlier_session {
            self.effects.push(Effect::Unregistered(tenant, session));
        }
        // The broker applies effects after it has handled the outcome, so an `Unregistered` effect for the new session
        // would undo the registration that the outcome reports.
        self.effects
            .retain(|effect| !matches!(effect, Effect::Unregistered(_, session) if *session == new.session));
        self.effects.push(Effect::Registered(tenant, new.session));
        let queues = queues::of_device(self.connection, self.owner.device().0, self.now).await?;
        let waiting = queues.iter().map(|queue| queue.waiting as usize).sum();
        Ok(WriteOutcome::Registered {
            registration: Box::new(new),
            is_new: earlier_session.is_none(),
            waiting,
        })
    }
}

fn usage_of<'a>(write_set: &'a mut WriteSet, owner: &Permit) -> &'a mut Usage {
    write_set.usage.entry(owner.tenant()).or_default()
}

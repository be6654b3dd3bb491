//! Registrations.

use sqlx::{PgConnection, Row, postgres::PgRow};

use super::{
    commands,
    topics::{self, from_json},
};
use crate::{
    broker::{
        Binding, BindingKind, BrokerError, DirectoryOp, Effect, MAX_LINKS_TO_TOPIC, Registration, Usage,
        Write, WriteError, WriteOutcome, WriteResult, WriteSet,
    },
    model::identity::{SessionId, TenantId},
    policy::Permit,
    util::{random, time::Timestamp},
};

pub fn registration_of(row: &PgRow) -> sqlx::Result<Registration> {
    Ok(Registration {
        id: row.try_get("id")?,
        name: row.try_get("name")?,
        session: SessionId(row.try_get::<i64, _>("session")? as u64),
        lifetime: row.try_get::<i64, _>("lifetime")? as u32,
        expires: Timestamp(row.try_get("expires")?),
        base: row.try_get("base")?,
        source: row.try_get("source")?,
        attributes: from_json(row.try_get("attributes")?)?,
        links: row.try_get("links")?,
    })
}

pub async fn find(connection: &mut PgConnection, device: i64) -> sqlx::Result<Option<Registration>> {
    let query = sqlx::query("SELECT * FROM registrations WHERE device_id = $1").bind(device);
    query.fetch_optional(connection).await?.as_ref().map(registration_of).transpose()
}

/// The draft has to be without changes. It also tells how many links of other devices it had to count.
pub async fn run(
    connection: &mut PgConnection,
    write: &Write,
    session: SessionId,
    directory_op: &DirectoryOp,
    draft: &mut WriteSet,
    now: Timestamp,
) -> sqlx::Result<(WriteResult, usize)> {
    let owner = &write.permit;
    if !draft.usage.contains_key(&owner.tenant()) {
        return Ok((BrokerError::NoRegistration.into(), 0));
    }
    let mut visit = Visit { connection, owner, draft, effects: vec![], counted: 0, now };
    let outcome = match directory_op {
        DirectoryOp::Register { parameters, links, bindings } => {
            let earlier = visit.current().await?;
            let id =
                earlier.as_ref().map_or_else(|| i64::from_be_bytes(random::bytes()), |earlier| earlier.id);
            match Registration::new(id, &owner.access().principal().name, links)
                .refresh(parameters, session, now)
            {
                Ok(new) => visit.register(write, earlier, new, bindings).await?,
                Err(fault) => Err(fault.into()),
            }
        }
        DirectoryOp::Refresh { id, parameters } => {
            let refreshed = |own: Registration| Ok((own.session, own.refresh(parameters, session, now)?));
            match visit.own(*id).await?.and_then(refreshed) {
                Ok((earlier, new)) => {
                    visit.refresh(&new).await?;
                    Ok(visit.registered(Some(earlier), new).await?)
                }
                Err(fault) => Err(fault.into()),
            }
        }
        DirectoryOp::Unregister { id } => match visit.own(*id).await? {
            Ok(_) => Ok(visit.end().await.map(|()| WriteOutcome::Removed)?),
            Err(fault) => Err(fault.into()),
        },
        DirectoryOp::Next { answered, held, woke } => {
            if let Some(command) = answered {
                commands::settle(visit.connection, owner, *command, usage_of(visit.draft, owner)).await?;
            }
            let next = commands::next(visit.connection, owner, session, (held, *woke), now).await?;
            Ok(WriteOutcome::Next(next.map(Box::new)))
        }
    };
    Ok((WriteResult { outcome, effects: visit.effects }, visit.counted))
}

fn usage_of<'a>(draft: &'a mut WriteSet, owner: &Permit) -> &'a mut Usage {
    draft.usage.entry(owner.tenant()).or_default()
}

/// One errand of one device.
struct Visit<'a> {
    connection: &'a mut PgConnection,
    owner: &'a Permit,
    draft: &'a mut WriteSet,
    effects: Vec<Effect>,
    counted: usize,
    now: Timestamp,
}

impl Visit<'_> {
    /// One that has run out is ended first, so that its queues do not come back with a new one.
    async fn current(&mut self) -> sqlx::Result<Option<Registration>> {
        match find(self.connection, self.owner.device().0).await? {
            Some(found) if found.expires <= self.now => self.end().await.map(|()| None),
            found => Ok(found),
        }
    }

    async fn own(&mut self, id: i64) -> sqlx::Result<Result<Registration, BrokerError>> {
        if let Some(own) = self.current().await?.filter(|own| own.id == id) {
            return Ok(Ok(own));
        }
        let query = sqlx::query_scalar("SELECT tenant_id FROM registrations WHERE id = $1").bind(id);
        let is_near = query.fetch_optional(&mut *self.connection).await? == Some(self.owner.tenant().0);
        Ok(Err(if is_near { BrokerError::ForeignRegistration } else { BrokerError::NoRegistration }))
    }

    async fn end(&mut self) -> sqlx::Result<()> {
        let (owner, devices) = (self.owner, [self.owner.device().0]);
        self.effects
            .extend(end(self.connection, owner.tenant(), &devices, usage_of(self.draft, owner)).await?);
        Ok(())
    }

    async fn register(
        &mut self,
        write: &Write,
        earlier: Option<Registration>,
        new: Registration,
        bindings: &[Binding],
    ) -> sqlx::Result<Result<WriteOutcome, WriteError>> {
        let (mut places, mut topics, mut targets) = (vec![], vec![], vec![]);
        for (place, Binding { permit, purpose, .. }) in bindings.iter().enumerate() {
            if let BindingKind::Actuator(target) = purpose {
                places.push(place);
                topics.push(permit.topic().as_str());
                targets.push(target.as_str());
            }
        }
        let crowded;
        (crowded, self.counted) = commands::crowded(self.connection, self.owner, &topics).await?;
        if let Some(place) = crowded.and_then(|place| places.get(place)) {
            return Ok(Err(WriteError {
                cause: BrokerError::TooManyLinks(MAX_LINKS_TO_TOPIC),
                item: Some(*place),
            }));
        }
        topics::fill(self.connection, self.draft, bindings.iter().map(Binding::key).collect()).await?;
        match self.draft.apply_all(write, self.now) {
            Ok(effects) => self.effects.extend(effects),
            Err(error) => return Ok(Err(error)),
        }
        topics::write_back(self.connection, self.draft, self.now).await?;
        let query = "
            INSERT INTO registrations (device_id, tenant_id, id, name, links, session, lifetime, expires, source, attributes)
            VALUES ($1, $2, $3, $4, $5, 0, 0, 0, '', '') ON CONFLICT (device_id) DO UPDATE SET links = excluded.links";
        let query = sqlx::query(query).bind(self.owner.device().0).bind(self.owner.tenant().0);
        query.bind(new.id).bind(&new.name).bind(&new.links).execute(&mut *self.connection).await?;
        self.refresh(&new).await?;
        commands::bind(self.connection, self.owner, (&topics, &targets), usage_of(self.draft, self.owner))
            .await?;
        self.registered(earlier.map(|earlier| earlier.session), new).await.map(Ok)
    }

    async fn refresh(&mut self, new: &Registration) -> sqlx::Result<()> {
        let query = "UPDATE registrations SET session = $2, lifetime = $3, expires = $4, base = $5, source = $6, attributes = $7
            WHERE device_id = $1";
        sqlx::query(query)
            .bind(self.owner.device().0)
            .bind(new.session.0 as i64)
            .bind(i64::from(new.lifetime))
            .bind(new.expires.0)
            .bind(&new.base)
            .bind(&new.source)
            .bind(serde_json::to_string(&new.attributes).map_err(|error| sqlx::Error::Encode(error.into()))?)
            .execute(&mut *self.connection)
            .await
            .map(drop)
    }

    async fn registered(
        &mut self,
        earlier: Option<SessionId>,
        new: Registration,
    ) -> sqlx::Result<WriteOutcome> {
        let tenant = self.owner.tenant();
        self.effects.extend(earlier.map(|session| Effect::Unregistered(tenant, session)));
        // Effects come after the answer, so this would undo it.
        self.effects
            .retain(|effect| !matches!(effect, Effect::Unregistered(_, session) if *session == new.session));
        self.effects.push(Effect::Registered(tenant, new.session));
        let queues = commands::queues(self.connection, self.owner.device().0, self.now).await?;
        let waiting = queues.iter().map(|queue| queue.waiting as usize).sum();
        Ok(WriteOutcome::Registered { registration: Box::new(new), is_new: earlier.is_none(), waiting })
    }
}

/// Removes the devices' registrations, with their queues.
pub async fn end(
    connection: &mut PgConnection,
    tenant: TenantId,
    devices: &[i64],
    usage: &mut Usage,
) -> sqlx::Result<Vec<Effect>> {
    let query = sqlx::query_scalar("DELETE FROM bindings WHERE device_id = ANY ($1) RETURNING topic");
    let topics = query.bind(devices).fetch_all(&mut *connection).await?;
    commands::release(connection, tenant, topics, usage).await?;
    let query = sqlx::query_scalar("DELETE FROM registrations WHERE device_id = ANY ($1) RETURNING session");
    let sessions: Vec<i64> = query.bind(devices).fetch_all(connection).await?;
    Ok(sessions.into_iter().map(|session| Effect::Unregistered(tenant, SessionId(session as u64))).collect())
}

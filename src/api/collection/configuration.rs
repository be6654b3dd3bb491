//! Creating, reading, changing and removing the configuration of one topic.
//!
//! [`create`], [`update`] and [`remove`] hand a change to the broker, and [`complete`] responds once the store has
//! committed or refused it.

use super::{
    location::{configuration_location, configured_topic},
    properties::{self, FORMAT, KEYS_FORMAT, MAX_MAP_BYTES, PropertyMap},
};
use crate::{
    api::common::{
        body::{respond_with_body, serve_later_block},
        context::SessionContext,
        error::ApiError,
        options::{condition_of, etag_of, require_format},
        pending::PendingConfiguration,
        waiter::Task,
    },
    broker::{
        BrokerError, Change, Configuration, ConfigureMode, Publication, RemovalScope, TopicState,
        WriteOutcome,
    },
    coap::{Code, Options, Request, Response, SecureChannel, too_large},
    model::path::TopicPath,
    policy::{Action, Permit},
};

/// Handles a POST to the collection. The payload is a CBOR map of properties, which names the topic to create.
pub fn create(
    context: &mut SessionContext<'_, impl SecureChannel>,
    mut request: Request,
) -> Result<(), ApiError> {
    // The topic's name is known only once the whole map has arrived. A device that may create nothing must not fill
    // memory until then.
    if !context.access.allows_anywhere(Action::Create) {
        return Err(ApiError::denied(Action::Create, &TopicPath::default()));
    }
    let map = receive_map(context, &mut request)?;
    let name = map.name.as_deref().ok_or_else(|| ApiError::bad_request("topic-name is missing"))?;
    let topic = TopicPath::parse(name)?;
    if topic.is_root() {
        return Err(ApiError::bad_request("topic-name is empty"));
    }
    let permit = context.access.permit(Action::Create, &topic)?;
    configure(context, &request, permit, ConfigureMode::Create, map)
}

/// Handles a GET for all properties, or a FETCH for those with certain keys.
///
/// If the topic is not in the cache, the request waits for the store, and the session calls this function a second
/// time with the `loaded` topic.
pub fn read(
    context: &mut SessionContext<'_, impl SecureChannel>,
    mut request: Request,
    loaded: Option<TopicState>,
) -> Result<(), ApiError> {
    let permit = context.access.permit(Action::Discover, &configured_topic(&request.options)?)?;
    check_accept(&request.options)?;
    if serve_later_block(context, &request) {
        return Ok(());
    }
    let mut keys = None;
    if request.method == Code::FETCH {
        require_format(&request.options, KEYS_FORMAT, "an array of keys")?;
        context.assemble_upload(&mut request, MAX_MAP_BYTES)?;
        keys = Some(properties::parse_keys(&request.payload).map_err(ApiError::bad_request)?);
    }
    let Some(state) = loaded.or_else(|| context.broker.cached_topic(&permit, context.now)) else {
        let reply = request.reply;
        let task = Task::ReadConfiguration(Box::new(request));
        return context.wait_for_store(reply, task, |broker, waiter| broker.load(&permit, waiter));
    };
    let topic = state.filter(|topic| !topic.is_parent()).ok_or(BrokerError::NotFound)?;
    condition_of(&request.options).check_settings(Some(&topic))?;
    let body = properties::encode(permit.topic(), &topic, keys.as_deref());
    respond_with_body(context, &request, FORMAT, Some(etag_of(topic.settings_tag())), body)
}

/// Handles a POST, which replaces the configuration, or an iPATCH, which changes only the properties in its map.
pub fn update(
    context: &mut SessionContext<'_, impl SecureChannel>,
    mut request: Request,
) -> Result<(), ApiError> {
    let permit = context.access.permit(Action::Create, &configured_topic(&request.options)?)?;
    let map = receive_map(context, &mut request)?;
    let mode = if request.method == Code::POST { ConfigureMode::Replace } else { ConfigureMode::Merge };
    configure(context, &request, permit, mode, map)
}

/// Handles a DELETE, which removes the topic together with its configuration.
pub fn remove(
    context: &mut SessionContext<'_, impl SecureChannel>,
    request: &Request,
) -> Result<(), ApiError> {
    let permit = context.access.permit(Action::Remove, &configured_topic(&request.options)?)?;
    submit(context, request, permit, Change::Remove(RemovalScope::Leaf))
}

/// Responds with the outcome of a change. A creation and an update get the configuration as it was committed.
pub fn complete(
    context: &mut SessionContext<'_, impl SecureChannel>,
    pending: &PendingConfiguration,
    outcome: Result<WriteOutcome, BrokerError>,
) -> Result<(), ApiError> {
    let path = &pending.topic;
    let response = match outcome {
        Ok(WriteOutcome::Configured(topic)) => {
            let mut response = Response {
                format: Some(FORMAT),
                etag: Some(etag_of(topic.settings_tag())),
                payload: properties::encode(path, &topic, None).into(),
                ..Response::new(Code::CHANGED)
            };
            if pending.is_creation {
                response.code = Code::CREATED;
                response.location = configuration_location(path).into_iter().map(Vec::from).collect();
            }
            response
        }
        Ok(_) => Response::new(Code::DELETED),
        Err(error) => return Err(context.error_about(path, error)),
    };
    context.respond(pending.reply, response);
    Ok(())
}

/// Assembles and parses the map of properties in the request's payload.
fn receive_map(
    context: &mut SessionContext<'_, impl SecureChannel>,
    request: &mut Request,
) -> Result<PropertyMap, ApiError> {
    // Later blocks need not repeat the Content-Format.
    if request.options.block1.is_none_or(|block| block.number == 0) {
        require_format(&request.options, FORMAT, "a map of properties")?;
    }
    check_accept(&request.options)?;
    // The size limit includes a first value in `initialize` only if the device may publish.
    let value_bytes =
        if context.access.allows_anywhere(Action::Publish) { context.max_payload()? } else { 0 };
    context.assemble_upload(request, value_bytes + MAX_MAP_BYTES)?;
    PropertyMap::parse(&request.payload).map_err(ApiError::bad_request)
}

/// Checks `map`, and submits it as the configuration of the permit's topic.
fn configure(
    context: &mut SessionContext<'_, impl SecureChannel>,
    request: &Request,
    permit: Permit,
    mode: ConfigureMode,
    map: PropertyMap,
) -> Result<(), ApiError> {
    map.check(permit.topic(), context.now.wall).map_err(ApiError::bad_request)?;
    let max_payload = context.max_payload()?;
    let PropertyMap { properties, initialize, .. } = map;
    let mut initial = None;
    if let Some(payload) = initialize {
        context.access.permit(Action::Publish, permit.topic())?;
        if payload.len() > max_payload {
            return Err(too_large(max_payload).into());
        }
        let max_age = request.options.max_age;
        initial = Some(Publication { format: properties.format, max_age, ..Publication::plain(payload) });
    }
    submit(context, request, permit, Change::Configure(Box::new(Configuration { mode, properties, initial })))
}

fn submit(
    context: &mut SessionContext<'_, impl SecureChannel>,
    request: &Request,
    permit: Permit,
    change: Change,
) -> Result<(), ApiError> {
    let is_creation = matches!(&change, Change::Configure(new) if matches!(new.mode, ConfigureMode::Create));
    let pending = PendingConfiguration { reply: request.reply, topic: permit.topic().clone(), is_creation };
    let condition = condition_of(&request.options);
    let now = context.now.instant;
    context.wait_for_store(request.reply, Task::Configure(Box::new(pending)), |broker, waiter| {
        broker.write(permit, change, condition, waiter, now)
    })
}

fn check_accept(options: &Options) -> Result<(), ApiError> {
    match options.accept {
        None | Some(FORMAT) => Ok(()),
        Some(_) => {
            Err(ApiError::new(Code::NOT_ACCEPTABLE, "a configuration comes only in content format 606"))
        }
    }
}

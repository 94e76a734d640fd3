import { Injectable, type OnModuleInit, type Type } from '@nestjs/common';
import { DiscoveryService, MetadataScanner } from '@nestjs/core';
import { StartupError } from '../common/index.js';
import { accessOf } from './auth.decorators.js';

/** What @nestjs/graphql puts on a `@ResolveField()` method, and the token of its options. */
const FIELD_RESOLVER = 'graphql:resolve_property';
const GRAPHQL_OPTIONS = 'GqlModuleOptions';

/** Fails start-up for `@Roles()` on a GraphQL field resolver whose guards Nest would skip. */
@Injectable()
export class FieldGuardCheck implements OnModuleInit {
  constructor(
    private readonly discovery: DiscoveryService,
    private readonly scanner: MetadataScanner,
  ) {}

  onModuleInit(): void {
    const providers = this.discovery.getProviders();
    const skipsGuards = providers.some(
      ({ token, instance }) =>
        token === GRAPHQL_OPTIONS &&
        !instance.fieldResolverEnhancers?.includes('guards'),
    );
    if (!skipsGuards) return;
    for (const { name, instance } of providers) {
      const field = this.restrictedField(Object(instance).constructor);
      if (field) {
        throw new StartupError(
          `@Roles() would not guard the field resolver ${name}.${field}. ` +
            "Add fieldResolverEnhancers: ['guards'] to the options of GraphQLModule.",
        );
      }
    }
  }

  private restrictedField(type?: Type): string | undefined {
    if (!type?.prototype) return undefined;
    return this.scanner.getAllMethodNames(type.prototype).find((name) => {
      const method = type.prototype[name];
      if (!Reflect.getMetadata(FIELD_RESOLVER, method)) return false;
      const access = accessOf(type, method);
      return access !== 'public' && access.length > 0;
    });
  }
}
